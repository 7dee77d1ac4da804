package s3

import (
	"cmp"
	"errors"
	"net/url"
	"os"
	"path"
	"regexp"
	"strings"

	"github.com/minio/minio-go/v7/pkg/s3utils"
)

// An address is what a URL and the environment say together.
type address struct {
	bucket, prefix string // the prefix is empty, or ends in a slash
	host, region   string
	secure         bool
	instanceRole   bool
	// exact says that host is one of Amazon's that the user has chosen, and not just its global name.
	exact bool
}

// regionName tells a region from the other words in Amazon's hosts, such as "accelerate".
var regionName = regexp.MustCompile(`^[a-z]{2,4}(-[a-z]+)+-[0-9]+$`)

// parseAddress repeats no part of a URL in its errors, since a mistaken one may hold a key.
func parseAddress(text string) (address, error) {
	u, err := url.Parse(text)
	switch {
	case strings.Contains(text, "@"):
		return address{}, errors.New("it may hold no credentials: put them in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and write an @ in a prefix as %40")
	case err != nil || u.Fragment != "" || u.Port() != "" || s3utils.CheckValidBucketName(u.Host) != nil:
		return address{}, errors.New("give it as s3://bucket/prefix, and another server than Amazon's as ?endpoint=https://host:port")
	}
	query, err := url.ParseQuery(u.RawQuery)
	at := address{
		bucket: u.Host, prefix: strings.Trim(u.Path, "/"), instanceRole: query.Get("role") == "instance",
		region: cmp.Or(query.Get("region"), os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION")),
	}
	for name := range query {
		if name != "endpoint" && name != "region" && (name != "role" || !at.instanceRole) {
			err = errors.ErrUnsupported
		}
	}
	if err != nil {
		return address{}, errors.New("its only parameters are endpoint, region and role=instance; credentials come from the environment")
	}
	if at.prefix != "" {
		if path.Clean("/"+at.prefix) != "/"+at.prefix {
			return address{}, errors.New(`its prefix has an empty step, "." or "..": leave those out`)
		}
		at.prefix += "/"
	}
	endpoint := cmp.Or(query.Get("endpoint"), os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"))
	if endpoint == "" {
		if at.region == "" {
			return address{}, errors.New("it needs a region or an endpoint: set AWS_REGION or AWS_ENDPOINT_URL, or add ?region= or ?endpoint=")
		}
		at.host, at.secure = "s3.amazonaws.com", true // the client turns this into the region's
		if strings.HasPrefix(at.region, "cn-") {
			at.host = "s3." + at.region + ".amazonaws.com.cn"
		}
		return at, nil
	}
	server, err := url.Parse(endpoint)
	if err != nil || (server.Scheme != "http" && server.Scheme != "https") || server.Host == "" ||
		strings.TrimRight(endpoint, "/") != server.Scheme+"://"+server.Host {
		return address{}, errors.New("give its endpoint as https://host:port or http://host:port, with no credentials and no path")
	}
	server.Host = strings.ToLower(server.Host)
	named := s3utils.GetRegionFromURL(*server)
	if regionName.MatchString(named) {
		if given := query.Get("region"); given != "" && given != named {
			return address{}, errors.New("its endpoint is in another region than its ?region= names: leave one of them out")
		}
		at.region = named
	}
	at.host, at.secure, at.region, at.exact = server.Host, server.Scheme == "https", cmp.Or(at.region, "us-east-1"), named != ""
	return at, nil
}

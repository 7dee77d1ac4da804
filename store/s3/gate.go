package s3

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
)

// A gate lies between the client and the network, and stops two things that the client lets
// pass: a request on its way to another region, and a success that is not S3's. A proxy's
// page with status 200 would be a damaged piece, an empty listing, or a write that was never made.
type gate struct {
	next   http.RoundTripper
	region string
	// answered says that some server has answered.
	answered atomic.Bool
}

// A regionError names a region for which the client has no host. It would use that of us-east-1.
type regionError string

func (r regionError) Error() string {
	return fmt.Sprintf("the region %q is not known here: check its spelling, or give its ?endpoint= and a bucket with no dot in its name", string(r))
}

func (g *gate) RoundTrip(request *http.Request) (*http.Response, error) {
	if g.region != "us-east-1" && isFallbackHost(request.URL.Hostname()) {
		if request.Body != nil {
			_ = request.Body.Close() // it lies in memory
		}
		return nil, regionError(g.region)
	}
	response, err := send(g.next, request)
	if err != nil {
		return nil, err
	}
	g.answered.Store(true)
	if response.StatusCode/100 == 2 {
		if err := checkSuccess(request, response); err != nil {
			_ = response.Body.Close() // it was only read
			return nil, err
		}
	}
	return response, nil
}

func isFallbackHost(host string) bool {
	return strings.HasSuffix("."+host, ".s3.us-east-1.amazonaws.com") || strings.HasSuffix("."+host, ".s3.dualstack.us-east-1.amazonaws.com")
}

// checkSuccess returns an error unless an answer is of the form that S3 gives to a request.
func checkSuccess(request *http.Request, response *http.Response) error {
	stamped := response.Header.Get("X-Amz-Request-Id") != ""
	switch {
	case request.URL.Query().Has("list-type"):
		body := bufio.NewReader(response.Body)
		response.Body = struct {
			io.Reader
			io.Closer
		}{body, response.Body}
		start, err := body.Peek(1 << 10)
		if bytes.Contains(start, []byte("<ListBucket")) {
			return nil
		} else if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
	case stamped:
		return nil
	case strings.HasPrefix(response.Header.Get("Content-Type"), "text/html"):
	case request.Method == http.MethodPut && response.ContentLength != 0 && response.Header.Get("ETag") == "":
	default:
		return nil
	}
	return impostor(response.StatusCode)
}

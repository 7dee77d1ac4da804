package s3

import (
	"errors"
	"os"
	"strings"
	"sync/atomic"

	"github.com/minio/minio-go/v7/pkg/credentials"
)

var errNoCredentials = errors.New("no credentials for S3 were found: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE; on EC2, add ?role=instance to the URL")

// A keyring finds credentials, and remembers them so that they can be kept out of errors.
type keyring struct {
	credentials.Chain
	last atomic.Pointer[credentials.Value]
}

func newKeyring(instanceRole bool) *keyring {
	k := &keyring{}
	k.Providers = []credentials.Provider{&credentials.EnvAWS{}, &credentials.FileAWSCredentials{}}
	// Without one of these variables, this provider asks the EC2 metadata service.
	named := os.Getenv("AWS_WEB_IDENTITY_TOKEN_FILE") + os.Getenv("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI") + os.Getenv("AWS_CONTAINER_CREDENTIALS_FULL_URI")
	if named != "" || (instanceRole && !strings.EqualFold(os.Getenv("AWS_EC2_METADATA_DISABLED"), "true")) {
		k.Providers = append(k.Providers, &credentials.IAM{})
	}
	return k
}

// RetrieveWithCredContext refuses to go on unsigned, as the chain would.
func (k *keyring) RetrieveWithCredContext(within *credentials.CredContext) (credentials.Value, error) {
	value, err := k.Chain.RetrieveWithCredContext(within)
	if err != nil || value.AccessKeyID == "" || value.SecretAccessKey == "" {
		return credentials.Value{}, errNoCredentials
	}
	k.last.Store(&value)
	return value, nil
}

func (k *keyring) redact(text string) string {
	if value := k.last.Load(); value != nil {
		for _, secret := range []string{value.SessionToken, value.SecretAccessKey, value.AccessKeyID} {
			if secret != "" {
				text = strings.ReplaceAll(text, secret, "xxxxx")
			}
		}
	}
	return text
}

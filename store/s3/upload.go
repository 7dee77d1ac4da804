package s3

import (
	"io"
	"net/http"
	"sync"
)

// An upload is the body of one try of a request. The client rewinds one reader for all tries, but
// the transport can still be reading it after a server has answered early. So each try gets an
// upload of its own, which is cut off when that try is over.
type upload struct {
	mu   sync.Mutex
	body io.ReadCloser // it lies in memory, so a read never waits
	over bool
}

func (u *upload) Read(p []byte) (int, error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.over {
		return 0, io.EOF
	}
	return u.body.Read(p)
}

func (u *upload) Close() error {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.over {
		return nil
	}
	u.over = true
	return u.body.Close()
}

// A reply ends its request's upload when it is closed.
type reply struct {
	io.ReadCloser
	upload *upload
}

func (r reply) Close() error {
	defer func() { _ = r.upload.Close() }() // it was only read
	return r.ReadCloser.Close()
}

// send makes one try of a request. Its body is not read after an error, or after the answer is closed.
func send(transport http.RoundTripper, request *http.Request) (*http.Response, error) {
	if request.Body == nil || request.Body == http.NoBody {
		return transport.RoundTrip(request)
	}
	try, body := request.WithContext(request.Context()), &upload{body: request.Body}
	try.Body = body
	response, err := transport.RoundTrip(try)
	if err != nil {
		_ = body.Close() // it was only read
		return nil, err
	}
	response.Body = reply{response.Body, body}
	return response, nil
}

package admin

import (
	"crypto/tls"
	"net"
	"net/http"
	"reflect"
	"time"
)

// control returns the controller of the connection that lies below any middleware. By itself, a
// controller stops at the usual middleware's writer, which embeds another and has no Unwrap method.
func control(w http.ResponseWriter) *http.ResponseController {
	const deepest = 32 // a writer could wrap itself
	for range deepest {
		inner := wrapped(w)
		if _, controls := w.(interface{ SetWriteDeadline(time.Time) error }); controls || inner == nil {
			break
		}
		w = inner
	}
	return http.NewResponseController(w)
}

// wrapped returns the writer inside w, or nil if it finds none.
func wrapped(w http.ResponseWriter) http.ResponseWriter {
	if wrapper, ok := w.(interface{ Unwrap() http.ResponseWriter }); ok {
		return wrapper.Unwrap()
	}
	value := reflect.Indirect(reflect.ValueOf(w))
	if value.Kind() != reflect.Struct {
		return nil
	}
	for described, field := range value.Fields() {
		if described.Anonymous && field.CanInterface() {
			if inner, ok := field.Interface().(http.ResponseWriter); ok {
				return inner
			}
		}
	}
	return nil
}

// cutOff sends what has been written, and keeps the response from ending as a whole one would.
func cutOff(w http.ResponseWriter, r *http.Request) {
	_ = http.NewResponseController(w).Flush() // the middleware's own buffer comes first
	connection := control(w)
	_ = connection.Flush()
	if !r.ProtoAtLeast(1, 1) && reset(connection) {
		return
	}
	// A panic is the last resort, since a middleware may recover from it and end the response.
	if connection.SetWriteDeadline(time.Unix(1, 0)) != nil && r.Context().Value(http.ServerContextKey) != nil {
		panic(http.ErrAbortHandler)
	}
}

// reset breaks a connection, and reports whether it could. In HTTP/1.0, which many
// proxies speak, a connection that is merely closed ends a whole answer.
func reset(connection *http.ResponseController) bool {
	conn, _, err := connection.Hijack()
	if err != nil {
		return false
	}
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0) // to close it is all that is left
	}
	_ = conn.Close()
	return true
}

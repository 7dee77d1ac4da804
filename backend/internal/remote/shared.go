package remote

import (
	"io"
	"sync"
)

// Shared holds one client for each server that is in use. The zero value is ready.
type Shared[C io.Closer] struct {
	mu      sync.Mutex
	clients map[string]*counted[C]
}

type counted[C io.Closer] struct {
	client C
	users  int
}

// Take returns the client for key, and a function to call once when done with it.
func (s *Shared[C]) Take(key string, connect func() (C, error)) (client C, release func() error, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.clients[key] == nil {
		s.mu.Unlock() // one server that is down must not hold up the others
		client, err = connect()
		s.mu.Lock()
		switch {
		case err != nil:
			return client, nil, err
		case s.clients[key] != nil:
			_ = client.Close() // it was never used
		case s.clients == nil:
			s.clients = map[string]*counted[C]{key: {client: client}}
		default:
			s.clients[key] = &counted[C]{client: client}
		}
	}
	entry := s.clients[key]
	entry.users++
	return entry.client, func() error {
		s.mu.Lock()
		entry.users--
		last := entry.users == 0
		if last {
			delete(s.clients, key)
		}
		s.mu.Unlock()
		if last {
			return entry.client.Close()
		}
		return nil
	}, nil
}

package main

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	httpproxy "github.com/cachetier/cachetier/proxy"
)

// servers are the proxy's listeners.
type servers struct {
	all []*http.Server

	// Held for reading by each handler, since Shutdown does not wait for tunnels.
	busy sync.RWMutex
}

func (p *proxy) listen(work context.Context, handler http.Handler) (*servers, error) {
	admin, err := p.adminHandler()
	if err != nil {
		return nil, err
	}
	s := new(servers)
	var listeners []net.Listener
	for _, port := range []struct {
		role, addr string
		server     *http.Server
	}{{"admin", p.admin, adminServer(admin)}, {"carp", p.carpListen, p.server(handler)}, {"proxy", p.listenAddr, p.server(handler)}} {
		if port.addr == "" {
			continue
		}
		ln, err := net.Listen("tcp", port.addr)
		if err != nil {
			for _, ln := range listeners {
				ln.Close()
			}
			return nil, err
		}
		listeners = append(listeners, ln)
		server := port.server
		server.Handler = s.track(server.Handler)
		server.BaseContext = func(net.Listener) context.Context { return work }
		server.ErrorLog = slog.NewLogLogger(p.log.Handler(), slog.LevelWarn)
		s.all = append(s.all, server)
		p.tasks = append(p.tasks, func(context.Context) error {
			if err := server.Serve(ln); !errors.Is(err, http.ErrServerClosed) {
				return err
			}
			return nil
		})
		p.log.Info("listening", "role", port.role, "addr", ln.Addr().String())
	}
	return s, nil
}

const (
	requestTimeout   = 30 * time.Second
	keepAliveTimeout = 2 * time.Minute
)

func adminServer(handler http.Handler) *http.Server {
	return &http.Server{Handler: handler, ReadTimeout: requestTimeout, WriteTimeout: requestTimeout, IdleTimeout: keepAliveTimeout}
}

// server bounds the waits that the proxy's handler never sees.
func (p *proxy) server(handler http.Handler) *http.Server {
	return &http.Server{
		Handler: handler,
		// This covers the header, and any body that liftReadTimeout does not see.
		ReadTimeout:                  p.atMostIdle(requestTimeout),
		IdleTimeout:                  p.atMostIdle(keepAliveTimeout),
		DisableGeneralOptionsHandler: true,
		ConnContext:                  httpproxy.ConnContext,
	}
}

// liftReadTimeout lets the body of an admitted request take as long as it keeps moving.
func liftReadTimeout(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.ContentLength != 0 {
			_ = http.NewResponseController(w).SetReadDeadline(time.Time{}) // fails only once the client has gone
		}
		next.ServeHTTP(w, r)
	})
}

// boundLastWrite limits the server's wait to send a short answer that next has
// given by itself, outside the forwarder.
func (p *proxy) boundLastWrite(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		next.ServeHTTP(w, r)
		if p.idleTimeout > 0 {
			_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(p.idleTimeout)) // fails only once the client has gone
		}
	})
}

func (s *servers) track(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.busy.RLock()
		defer s.busy.RUnlock()
		next.ServeHTTP(w, r)
	})
}

// shutDown stops accepting, and gives requests and tunnels a while to finish.
func (s *servers) shutDown(grace time.Duration) {
	ctx, cancel := context.WithTimeout(context.Background(), grace)
	defer cancel()
	var stopping sync.WaitGroup
	for _, server := range s.all {
		stopping.Go(func() {
			if server.Shutdown(ctx) != nil {
				server.Close()
			}
		})
	}
	stopping.Wait()
	go func() {
		s.busy.Lock()
		defer s.busy.Unlock()
		cancel()
	}()
	<-ctx.Done()
}

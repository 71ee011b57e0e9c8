package main

import (
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
)

// A proxy is the library's parts put together.
type proxy struct {
	*proxyFlags
	log       *slog.Logger
	health    hoststatus.Table
	transport nexthop.Transport

	// Each part that is turned on adds to these.
	tasks   []func(context.Context) error // run until the context ends
	reloads []func() error                // run on SIGHUP
	stats   stats

	saving sync.Mutex
}

func proxyCommand(flags *flag.FlagSet, std streams) func(context.Context, []string) error {
	p := &proxy{proxyFlags: newProxyFlags(flags)}
	return func(ctx context.Context, args []string) error {
		if len(args) > 0 {
			return usagef("proxy takes no arguments; give the config with -config")
		}
		if err := p.check(); err != nil {
			return usageError{err}
		}
		p.log = p.newLogger(std.err)
		return p.run(ctx)
	}
}

func (p *proxy) run(ctx context.Context) error {
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
	defer stop()
	hangup := make(chan os.Signal, 1)
	signal.Notify(hangup, syscall.SIGHUP)
	defer signal.Stop(hangup)

	// Work outlives ctx, so that requests can drain after a signal.
	work, stopWork := context.WithCancel(context.WithoutCancel(ctx))
	var tasks sync.WaitGroup
	defer tasks.Wait()
	defer stopWork()
	defer p.transport.CloseIdleConnections()

	handler, err := p.assemble(work)
	if err != nil {
		return err
	}
	servers, err := p.listen(work, handler)
	if err != nil {
		return err
	}
	failed := make(chan error, len(p.tasks))
	for _, task := range p.tasks {
		tasks.Go(func() {
			if err := task(work); err != nil && work.Err() == nil {
				failed <- err
			}
		})
	}
	for err == nil && ctx.Err() == nil {
		select {
		case <-hangup:
			p.reload()
		case err = <-failed:
		case <-ctx.Done():
		}
	}
	stop() // a second signal ends the process at once
	p.log.Info("stopping")
	servers.shutDown(p.grace)
	return errors.Join(err, p.saveState())
}

func (p *proxy) reload() {
	ok := true
	for _, reload := range p.reloads {
		if err := reload(); err != nil {
			ok = false
			p.logReloadFailure(err)
		}
	}
	if ok {
		p.log.Info("reloaded")
	}
}

// viaName names this host in Via. An unnamed proxy makes a name up, which still
// stops a loop through itself.
func (p *proxy) viaName() hoststatus.Self {
	if len(p.options.Self.Names) > 0 {
		return p.options.Self
	}
	return hoststatus.Self{Names: []string{"cachetier-" + rand.Text()[:10]}}
}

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
		handler    http.Handler
	}{{"admin", p.admin, admin}, {"carp", p.carpListen, handler}, {"proxy", p.listenAddr, handler}} {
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
		server := &http.Server{
			Handler:           s.track(port.handler),
			BaseContext:       func(net.Listener) context.Context { return work },
			ErrorLog:          slog.NewLogLogger(p.log.Handler(), slog.LevelWarn),
			ReadHeaderTimeout: 30 * time.Second,
			IdleTimeout:       2 * time.Minute,
		}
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

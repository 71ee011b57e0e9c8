package main

import (
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"sync"
	"syscall"

	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
)

// A proxy is the library's parts put together.
type proxy struct {
	*proxyFlags
	log       *slog.Logger
	access    slog.Handler // nil if there is no access log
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
		p.followIdleTimeout()
		p.stats.parents = newParentCounters(&p.health)

		signal.Ignore(syscall.SIGPIPE) // or the proxy ends with whoever reads its log
		queue := newLogQueue(std.err, &p.stats.droppedLogLines)
		defer queue.close()
		p.log = slog.New(p.newLogHandler(queue, p.logLevel))
		closeAccessLog, err := p.openAccessLog(std.out)
		if err != nil {
			return err
		}
		defer closeAccessLog()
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

	defer runtime.KeepAlive(ballast())

	handler, err := p.assemble(work)
	if err != nil {
		return err
	}
	servers, err := p.listen(work, p.withAttempts(handler))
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

// ballast returns memory that is never touched, but makes the garbage collector
// run less often. A proxy keeps so little that it would otherwise collect after
// every few hundred requests. Raising GOGC would multiply a large heap too.
func ballast() []byte {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return nil // the operator has chosen
	}
	return make([]byte, 16<<20)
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

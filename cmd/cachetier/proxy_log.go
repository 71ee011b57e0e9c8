package main

import (
	"context"
	"errors"
	"io"
	"log/slog"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
)

func (p *proxy) newLogHandler(w io.Writer, level slog.Level) slog.Handler {
	options := &slog.HandlerOptions{Level: level}
	if p.logJSON {
		return slog.NewJSONHandler(w, options)
	}
	return slog.NewTextHandler(w, options)
}

// trace counts and logs attempts. It leaves out the URL, which may hold a credential.
func (p *proxy) trace() *nexthop.Trace {
	logAt := func(level slog.Level, message string) func(context.Context, nexthop.Attempt) {
		if level < p.logLevel {
			return nil
		}
		return func(ctx context.Context, a nexthop.Attempt) {
			attrs := []slog.Attr{
				slog.String("hop", a.Hop.String()), slog.String("outcome", a.Outcome.String()),
				slog.String("reason", string(a.Decision.Reason)), slog.Duration("elapsed", a.Elapsed),
			}
			if a.Pool != nil {
				attrs = append(attrs, slog.String("rule", a.Pool.Name()))
			}
			if a.Hop.Diverted != 0 {
				attrs = append(attrs, slog.String("diverted", a.Hop.Diverted.String()))
			}
			if a.Hop.LastResort {
				attrs = append(attrs, slog.Bool("last_resort", true))
			}
			if a.Err != nil {
				attrs = append(attrs, slog.String("error", a.Err.Error()))
			}
			p.log.LogAttrs(ctx, level, message, attrs...)
		}
	}
	logDone := logAt(slog.LevelDebug, "attempt")
	logMarkdown := logAt(slog.LevelWarn, "parent marked down")
	return &nexthop.Trace{
		Start: func(ctx context.Context, a nexthop.Attempt) {
			p.stats.parents.started(a)
			if p.access != nil {
				noteAttempt(ctx, a.Hop.String())
			}
		},
		Done: func(ctx context.Context, a nexthop.Attempt) {
			p.stats.parents.ended(a)
			if logDone != nil {
				logDone(ctx, a)
			}
		},
		Retry:    logAt(slog.LevelInfo, "retrying"),
		Markdown: logMarkdown,
		LateFailure: func(ctx context.Context, a nexthop.Attempt) {
			p.stats.parents.ended(a)
			if a.Decision.Markdown && logMarkdown != nil {
				logMarkdown(ctx, a)
			}
		},
		Restore: logAt(slog.LevelInfo, "parent restored"),
	}
}

func (p *proxy) logChange(c hoststatus.Change) {
	switch {
	case !c.Down:
		p.log.Info("host status cleared", "host", c.Host, "reason", c.Reason)
	case c.Cause != nil:
		p.log.Warn("host down", "host", c.Host, "reason", c.Reason, "error", c.Cause)
	default:
		p.log.Warn("host down", "host", c.Host, "reason", c.Reason)
	}
}

func (p *proxy) logWarnings(warnings []diag.Problem) {
	for _, w := range warnings {
		p.log.Warn("config warning", "at", w.Position.String(), "kind", w.Kind, "message", w.Message)
	}
}

func (p *proxy) logReloadFailure(err error) {
	const message = "reload failed; the old config stays"
	var failure *diag.Error
	if !errors.As(err, &failure) {
		p.log.Error(message, "error", err)
		return
	}
	for _, problem := range failure.Errors {
		p.log.Error(message, "error", problem.Error())
	}
}

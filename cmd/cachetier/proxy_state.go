package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
)

// setUpHealth restores host status, and then logs and saves each change.
func (p *proxy) setUpHealth() error {
	if err := p.restoreState(); err != nil {
		return fmt.Errorf("%s: %w", p.statePath, err)
	}
	p.health.OnChange = p.logChange
	failed := make(chan struct{}, 1)
	p.health.OnEdit = func() {
		if err := p.saveState(); err != nil {
			p.log.Error("saving host status failed; trying again each second", "error", err)
			select {
			case failed <- struct{}{}:
			default:
			}
		}
	}
	p.tasks = append(p.tasks, func(ctx context.Context) error { return p.retrySaves(ctx, failed) })
	p.useTable(&p.health)
	return p.saveState() // a path that cannot be written should fail now
}

// retrySaves saves again after each failure, until that works or ctx ends.
func (p *proxy) retrySaves(ctx context.Context, failed <-chan struct{}) error {
	var retry <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-failed:
		case <-retry:
			if p.saveState() == nil {
				p.log.Info("host status saved")
				continue
			}
		}
		retry = time.After(time.Second)
	}
}

func (p *proxy) restoreState() error {
	if p.statePath == "" {
		return nil
	}
	p.removeUnfinishedSaves()
	f, err := os.Open(p.statePath)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer f.Close()
	return p.health.Restore(f)
}

// clearUncheckedHosts drops a restored "active" that no check would ever clear.
func (p *proxy) clearUncheckedHosts() {
	checked := map[string]bool{}
	for _, check := range nexthop.Checks(p.transport.Strategy) {
		checked[check.Host] = p.checkInterval > 0
	}
	for _, s := range p.health.Statuses() {
		if s.Reason == hoststatus.Active && s.Until.IsZero() && !checked[s.Host] {
			p.health.SetUp(s.Host, hoststatus.Active)
		}
	}
}

// saveState replaces the file in one step, so a crash leaves the old or the new.
func (p *proxy) saveState() error {
	if p.statePath == "" {
		return nil
	}
	p.saving.Lock()
	defer p.saving.Unlock()
	f, err := os.CreateTemp(filepath.Dir(p.statePath), p.unfinishedPrefix()+"*")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	if err := errors.Join(p.health.Save(f), f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := os.Rename(f.Name(), p.statePath); err != nil {
		return err
	}
	// The rename survives a power cut only once the folder is synced, which
	// some systems cannot do.
	if dir, err := os.Open(filepath.Dir(p.statePath)); err == nil {
		_ = dir.Sync()
		dir.Close()
	}
	return nil
}

// unfinishedPrefix begins the name of a file that saveState has yet to rename.
// It is unlike any name that an operator would give to a backup.
func (p *proxy) unfinishedPrefix() string { return filepath.Base(p.statePath) + ".unfinished-" }

// removeUnfinishedSaves clears up after a crash in the middle of saveState.
func (p *proxy) removeUnfinishedSaves() {
	dir := filepath.Dir(p.statePath)
	entries, _ := os.ReadDir(dir) // the first save reports a folder that cannot be used
	for _, e := range entries {
		if strings.HasPrefix(e.Name(), p.unfinishedPrefix()) {
			if err := os.Remove(filepath.Join(dir, e.Name())); err != nil {
				p.log.Warn("removing an unfinished save failed", "error", err)
			}
		}
	}
}

package main

import (
	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
)

func (p *proxy) setUpParents() error {
	if p.configPath == "" {
		return nil
	}
	file, err := p.identify(p.configPath)
	if err != nil {
		return err
	}
	if file.format == formatCARP && p.carpPath == "" {
		p.carpPath = p.configPath
		return nil
	}
	live, err := nexthop.NewReloader(func() (nexthop.Strategy, error) {
		cfg, err := p.load(file)
		if err != nil {
			return nil, err
		}
		p.logWarnings(cfg.Warnings())
		return choose(cfg, p.strategy, false)
	})
	if err != nil {
		return err
	}
	p.transport.Strategy = live
	p.reloadFile(file.path, live.Reload)
	if p.checkInterval > 0 {
		checker := &hoststatus.Checker{
			Table: &p.health, Interval: p.checkInterval, Base: p.probeTransport(),
			Checks: func() []hoststatus.Check { return nexthop.Checks(live) },
		}
		p.tasks = append(p.tasks, checker.Run)
	}
	return nil
}

package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/cachetier/cachetier/carp"
	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/internal/conftext"
	"github.com/cachetier/cachetier/internal/dryrun"
	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/parentconfig"
	"github.com/cachetier/cachetier/strategy"
)

// configFlags are the flags of every command that loads a config.
type configFlags struct {
	format   format
	strategy string
	down     []string
	defaults []nexthop.Parent
	lenient  bool
	carpHash carp.Hash
	options  nexthop.Options
	flags    *flag.FlagSet
	folderFlags
}

func newConfigFlags(flags *flag.FlagSet) *configFlags {
	c := &configFlags{flags: flags}
	c.defineFolderFlags(flags)
	keywordFlag(flags, &c.format, "format", "the config's `format`: folder, parent, strategies, carp or icp (default: guess)",
		map[string]format{"folder": formatFolder, "parent": formatParent, "strategies": formatStrategies, "carp": formatCARP, "icp": formatICP})
	flags.StringVar(&c.strategy, "strategy", "", "the `name` of the strategy to use, if the file has several")
	flags.BoolVar(&c.lenient, "lenient", false, "skip bad rules and strategies with a warning")
	flags.TextVar(&c.carpHash, "carp-hash", carp.ATS, "the CARP hash to use, `ats|squid`")
	flags.Func("self", "the `host[:port]` of this host, so that it is not its own parent, or auto to ask the machine", c.setSelf)
	keywordFlag(flags, &c.options.Self.Mode, "self-mode", "what to do with this host in a list of parents, `skip|drop|use` (default skip)",
		map[string]hoststatus.SelfMode{"skip": hoststatus.SkipSelf, "drop": hoststatus.DropSelf, "use": hoststatus.UseSelf})
	flags.Func("down", "treat this `host` as down; may be repeated", func(s string) error {
		_, _, err := hostname.Split(s)
		c.down = append(c.down, s)
		return err
	})
	flags.Func("default-parents", "the parents, as `host:port,...`, for requests that match no parent.config rule", c.setDefaults)
	flags.Func("fail-threshold", "the `number` of failures that mark a parent down (default 10)", func(s string) (err error) {
		c.options.FailThreshold, err = conftext.Int(s, 1, 1<<30)
		return err
	})
	flags.Func("retry-time", "the `duration` of the window for failures, and of the wait between probes (default 5m)", func(s string) (err error) {
		if c.options.RetryTime, err = time.ParseDuration(s); err != nil || c.options.RetryTime <= 0 {
			return errors.New("want a positive duration such as 30s")
		}
		return nil
	})
	flags.BoolVar(&c.options.CountTimeouts, "count-timeouts", false, "count a response timeout as a failure")
	flags.BoolVar(&c.options.NoMarkdown, "no-markdown", false, "never mark a parent down")
	flags.BoolVar(&c.options.ATS9, "ats9", false, `read ";" and a bare "?" in URLs as Traffic Server 9 does`)
	defineOverloadFlags(flags, &c.options)
	return c
}

func keywordFlag[T any](flags *flag.FlagSet, to *T, name, usage string, words map[string]T) {
	flags.Func(name, usage, func(s string) (err error) {
		*to, err = conftext.Keyword(s, words)
		return err
	})
}

func (c *configFlags) setSelf(s string) error {
	self, err := hoststatus.ParseSelf(s)
	if err == nil && self.Names[0] == "auto" {
		port := self.Port
		self, err = hoststatus.DiscoverSelf(context.Background(), nil)
		self.Port = port
	}
	self.Mode = c.options.Self.Mode
	c.options.Self = self
	return err
}

func (c *configFlags) setDefaults(list string) error {
	if strings.Contains(list, "@") {
		return hostname.ErrUser
	}
	for item := range strings.FieldsFuncSeq(list, func(r rune) bool { return strings.ContainsRune(",; ", r) }) {
		host, port, err := hostname.Split(item)
		if err != nil || port == 0 {
			return errors.New("want host:port")
		}
		c.defaults = append(c.defaults, nexthop.Parent{Host: host, Port: port})
	}
	return nil
}

// useTable makes later loads use the table, with the hosts of -down set in it.
func (c *configFlags) useTable(table *hoststatus.Table) {
	c.options.Health = table
	for _, host := range c.down {
		table.SetDown(host, hoststatus.Manual, 0)
	}
}

// A config is a loaded file of any format that routes.
type config interface {
	nexthop.Inspector
	Warnings() []diag.Problem
}

func (c *configFlags) load(file configFile) (config, error) {
	switch file.format {
	case formatFolder:
		return c.loadFolder(file.path)
	case formatParent:
		return loadWith(parentconfig.Loader{Options: c.options, DefaultParents: c.defaults, Lenient: c.lenient}, file)
	case formatStrategies:
		return loadWith(strategy.Loader{Options: c.options, Lenient: c.lenient}, file)
	case formatCARP:
		return loadWith(c.carpLoader(), file)
	}
	return nil, usagef("%s is an icp.config, which has no routes", file.path)
}

func (c *configFlags) carpLoader() carp.Loader {
	return carp.Loader{Options: c.options, Hash: c.carpHash, Lenient: c.lenient}
}

// open loads the config at path and prints its warnings.
func (c *configFlags) open(path string, stderr io.Writer) (config, error) {
	file, err := c.identify(path)
	if err != nil {
		return nil, err
	}
	cfg, err := c.load(file)
	if err != nil {
		return nil, err
	}
	warnings := cfg.Warnings()
	for _, host := range c.down {
		if !dryrun.HasParent(cfg, host) {
			warnings = append(warnings, diag.Problem{Position: diag.Position{File: path}, Message: "-down " + host + " names no parent"})
		}
	}
	printProblems(stderr, nil, warnings)
	return cfg, nil
}

// checkName makes sure that a request with this strategy name has a strategy.
func checkName(cfg config, name string) error {
	set, ok := cfg.(*strategy.Set)
	if !ok {
		return nil
	}
	if _, ok := set.Get(name); ok {
		return nil
	}
	names := set.Names()
	list := strings.Join(names[:min(len(names), 10)], ", ")
	if len(names) > 10 {
		list += fmt.Sprintf(" and %d more", len(names)-10)
	}
	switch {
	case len(names) == 0:
		return errors.New("the file has no strategy")
	case name != "":
		return usagef("no strategy is named %s; the file has %s%s", conftext.Quote(name), list, conftext.Suggest(name, slices.Values(names)))
	case len(names) > 1:
		return usagef("choose a strategy with -strategy: %s", list)
	}
	return nil
}

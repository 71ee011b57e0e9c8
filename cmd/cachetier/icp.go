package main

import (
	"context"
	"flag"
	"fmt"
	"time"

	"github.com/cachetier/cachetier/icp"
	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/nexthop"
)

func icpCommand(flags *flag.FlagSet, std streams) func(context.Context, []string) error {
	timeout := flags.Duration("timeout", 2*time.Second, "how long to wait for the reply")
	return func(ctx context.Context, args []string) error {
		if len(args) != 2 {
			return usagef("want an address and a URL")
		}
		if _, port, err := hostname.Split(args[0]); err != nil || port == 0 {
			return usagef("the address must be host:port")
		}
		if _, err := nexthop.ParseURL(args[1]); err != nil {
			return usageError{err}
		}
		ctx, cancel := context.WithTimeout(ctx, *timeout)
		defer cancel()
		reply, err := icp.Ask(ctx, args[0], args[1])
		if err != nil {
			return err
		}
		_, err = fmt.Fprintln(std.out, reply)
		return err
	}
}

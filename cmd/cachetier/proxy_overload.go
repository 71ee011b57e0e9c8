package main

import (
	"errors"
	"flag"
	"math"
	"strconv"
	"time"

	"github.com/cachetier/cachetier/nexthop"
)

// defineOverloadFlags adds the flags that protect the parents from overload.
func defineOverloadFlags(flags *flag.FlagSet, opts *nexthop.Options) {
	flags.Func("load-factor", "pass over a parent that holds this `factor` times its share of the requests in flight, such as 1.25 (default off)", func(s string) (err error) {
		if opts.LoadFactor, err = strconv.ParseFloat(s, 64); err != nil || !offOrAtLeast(opts.LoadFactor, 1) {
			return errors.New("want a number of at least 1 such as 1.25, or 0 for off")
		}
		return nil
	})
	flags.Func("retry-budget", "limit retries of sent requests to this `share` of recent requests, such as 0.2 (default off)", func(s string) (err error) {
		if opts.RetryBudget, err = strconv.ParseFloat(s, 64); err != nil || !offOrAtLeast(opts.RetryBudget, 0) {
			return errors.New("want a positive number such as 0.2, or 0 for off")
		}
		return nil
	})
	flags.Func("slow-start", "the `duration` over which a returning or new parent gains its keys (default off)", func(s string) (err error) {
		if opts.SlowStart, err = time.ParseDuration(s); err != nil || opts.SlowStart < 0 || opts.SlowStart > 24*time.Hour {
			return errors.New("want a duration of up to 24h such as 2m, or 0 for off")
		}
		return nil
	})
}

func offOrAtLeast(value, least float64) bool {
	return value == 0 || value >= least && !math.IsInf(value, 0)
}

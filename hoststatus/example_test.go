package hoststatus_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/cachetier/cachetier/hoststatus"
)

func ExampleTable() {
	var health hoststatus.Table
	health.SetDown("p1.example.com", hoststatus.Manual, time.Hour)
	health.SetDown("p1.example.com", hoststatus.Local, 0)
	fmt.Println(health.Reasons("p1.example.com"))

	health.SetUp("p1.example.com", hoststatus.Manual)
	if err := health.Save(os.Stdout); err != nil {
		log.Fatal(err)
	}
	// Output:
	// manual,local
	// {
	//   "version": 1,
	//   "hosts": [
	//     {
	//       "host": "p1.example.com",
	//       "reason": "local"
	//     }
	//   ]
	// }
}

func ExampleChecker() {
	ctx, stop := context.WithCancel(context.Background())
	health := &hoststatus.Table{OnChange: func(c hoststatus.Change) {
		fmt.Printf("%s is down (%s): %v\n", c.Host, c.Reason, c.Cause)
		stop()
	}}
	checker := &hoststatus.Checker{
		Table:    health,
		Interval: time.Millisecond,
		Checks: func() []hoststatus.Check {
			full := func(context.Context) error { return errors.New("disk full") }
			return []hoststatus.Check{{Host: "p1.example.com", Probe: full}}
		},
	}
	if err := checker.Run(ctx); !errors.Is(err, context.Canceled) {
		log.Fatal(err)
	}
	// Output: p1.example.com is down (active): disk full
}

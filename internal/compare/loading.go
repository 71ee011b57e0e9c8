package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"github.com/cachetier/cachetier/parentconfig"
	"github.com/cachetier/cachetier/strategy"
)

// loadOnce prints the milliseconds that a load takes, and the process's peak MiB.
func loadOnce(path string) {
	start := time.Now()
	if strings.HasSuffix(path, ".yaml") {
		must(strategy.Load(path))
	} else {
		must(parentconfig.Load(path))
	}
	fmt.Println(time.Since(start).Seconds()*1000, peakMemory()/(1<<20))
}

// peakMemory returns the peak resident size on Linux, and elsewhere what the Go
// runtime has taken from the system.
func peakMemory() float64 {
	status, _ := os.ReadFile("/proc/self/status")
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	var kib float64
	if _, err := fmt.Sscan(rest, &kib); err == nil {
		return kib * 1024
	}
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.Sys)
}

// A load is a trial of time that also notes memory.
type load struct {
	trial
	memory series
}

func newLoad(path, text string) *load {
	check(os.WriteFile(path, []byte(text), 0o600))
	l := new(load)
	l.run = func() (ms float64) {
		var mib float64
		must(fmt.Sscan(string(must(exec.Command(must(os.Executable()), "-load", path).Output())), &ms, &mib))
		l.memory = append(l.memory, mib)
		return ms
	}
	return l
}

func compareLoading(t table, rounds int) {
	dir := must(os.MkdirTemp("", "compare"))
	defer os.RemoveAll(dir)
	small, large := newLoad(filepath.Join(dir, "1000.config"), cdnRules(1000)), newLoad(filepath.Join(dir, "10000.config"), cdnRules(10_000))
	few, many := newLoad(filepath.Join(dir, "300.yaml"), strategiesYAML(300, 24)), newLoad(filepath.Join(dir, "3000.yaml"), strategiesYAML(3000, 24))
	interleave(min(rounds, 5), &small.trial, &large.trial, &few.trial, &many.trial)

	t.row("peak MiB, loading 1,000 rules", "", small.memory.median())
	t.ratio("time, 10,000 rules / 1,000", "ms", large.series, small.series)
	t.ratio("memory, 10,000 rules / 1,000", "MiB", large.memory, small.memory)
	t.ratio("time, 3,000 strategies / 300", "ms", many.series, few.series)
	t.ratio("memory, 3,000 strategies / 300", "MiB", many.memory, few.memory)
}

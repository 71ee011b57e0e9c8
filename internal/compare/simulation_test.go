package main

import "testing"

// The manual's advice rests on these.
func TestTheSimulation(t *testing.T) {
	got := map[string]results{}
	for _, s := range setups() {
		got[s.name] = play(s, 8, 1)
	}
	plain, bounded, slow := got["plain ring"], got["bounded ring"], got["slow start"]
	for claim, holds := range map[string]bool{
		"a seed gives one result":           play(setups()[1], 8, 1) == bounded,
		"the bound tames a viral URL":       bounded.viral.peakLoad < plain.viral.peakLoad/10,
		"the bound costs hits":              bounded.steady.hitRatio < plain.steady.hitRatio,
		"but fewer than round robin":        bounded.steady.hitRatio > got["round robin"].steady.hitRatio,
		"slow start waits for a return":     slow.steady == plain.steady && slow.viral == plain.viral,
		"and then it spares the cold cache": slow.restart.peakLoad < plain.restart.peakLoad,
	} {
		if !holds {
			t.Errorf("not so: %s\n%v", claim, got)
		}
	}
}

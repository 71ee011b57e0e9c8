package conftext

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/cachetier/cachetier/diag"
)

// These bound the memory that a huge wrong file can take.
const (
	maxErrors   = 100_000
	maxWarnings = 1_000_000
)

// A Report collects the problems of one load. The zero value is ready to use.
type Report struct {
	// Lenient turns errors into warnings. The parser skips what they are about.
	Lenient bool

	errors, warnings []diag.Problem
	cause            error // the I/O error behind an error, if any
	faults           int
	stopped          bool
}

// Errorf records that the item at pos cannot be loaded.
func (r *Report) Errorf(pos diag.Position, format string, args ...any) {
	r.faults++
	switch {
	case r.stopped:
	case r.faults > maxErrors:
		r.Fatalf(pos, "more than %d errors; the rest was not read", maxErrors)
	case r.Lenient:
		r.Warnf(pos, diag.Invalid, "skipped: "+format, args...)
	default:
		r.errors = append(r.errors, problem(pos, diag.Invalid, format, args))
	}
}

// Fatalf records an error that fails even a lenient load, and stops it.
func (r *Report) Fatalf(pos diag.Position, format string, args ...any) {
	r.faults++
	if !r.stopped {
		r.errors = append(r.errors, problem(pos, diag.Invalid, format, args))
	}
	r.stopped = true
}

// Warnf records a warning.
func (r *Report) Warnf(pos diag.Position, kind diag.Kind, format string, args ...any) {
	switch n := len(r.warnings); {
	case n < maxWarnings:
		r.warnings = append(r.warnings, problem(pos, kind, format, args))
	case n == maxWarnings:
		r.warnings = append(r.warnings, problem(pos, diag.Caution, "further warnings are left out", nil))
	}
}

func problem(pos diag.Position, kind diag.Kind, format string, args []any) diag.Problem {
	return diag.Problem{Position: pos, Kind: kind, Message: fmt.Sprintf(format, args...)}
}

// Faults counts the errors so far, lenient or not. A parser compares two
// counts to learn whether an item was sound.
func (r *Report) Faults() int { return r.faults }

// Stopped reports whether the parser should give up.
func (r *Report) Stopped() bool { return r.stopped }

// Result returns the warnings, or a *diag.Error if the load failed. Problems
// are in line order within each file, and none is listed twice.
func (r *Report) Result() ([]diag.Problem, error) {
	if len(r.errors) > 0 {
		return nil, &diag.Error{Errors: tidy(r.errors), Warnings: tidy(r.warnings), Err: r.cause}
	}
	return tidy(r.warnings), nil
}

func tidy(problems []diag.Problem) []diag.Problem {
	var out []diag.Problem
	seen := map[diag.Problem]bool{}
	fileOrder := map[string]int{}
	for _, p := range problems {
		if _, ok := fileOrder[p.File]; !ok {
			fileOrder[p.File] = len(fileOrder)
		}
		if !seen[p] {
			seen[p] = true
			out = append(out, p)
		}
	}
	slices.SortStableFunc(out, func(a, b diag.Problem) int {
		return cmp.Or(cmp.Compare(fileOrder[a.File], fileOrder[b.File]), cmp.Compare(a.Line, b.Line))
	})
	return out
}

// Add takes in the outcome of loading another file: its warnings, or its
// *diag.Error. It reports whether that load succeeded.
func (r *Report) Add(warnings []diag.Problem, err error) bool {
	if failure := (*diag.Error)(nil); errors.As(err, &failure) {
		r.faults++
		r.errors, warnings = append(r.errors, failure.Errors...), failure.Warnings
		r.cause = cmp.Or(r.cause, failure.Err)
	}
	r.warnings = append(r.warnings, warnings...)
	return err == nil
}

// WarnOfEncoding warns if ATS could not read the file as it was saved.
func (r *Report) WarnOfEncoding(text Text) {
	if text.Encoding != "" {
		r.Warnf(diag.Position{File: text.Name, Line: 1}, diag.Unportable, "ATS cannot read a file saved with %s", text.Encoding)
	}
}

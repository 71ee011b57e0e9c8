package upstream

import "time"

// Forever stands for no timeout. Two of these still fit a Duration.
const Forever = 100 * 365 * 24 * time.Hour

// TimeoutOr returns the limit that a timeout field sets: fallback if the field is
// zero, and Forever if it is negative.
func TimeoutOr(d, fallback time.Duration) time.Duration {
	switch {
	case d == 0:
		return fallback
	case d < 0:
		return Forever
	}
	return min(d, Forever)
}

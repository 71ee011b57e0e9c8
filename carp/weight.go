package carp

import "math"

// multipliers returns what each member's hash is scaled by, so that it wins its
// share of the URLs: the "load factor multipliers" of the CARP draft.
//
// Members must agree to the last bit on every processor. So this avoids
// math.Pow, whose result depends on fused multiply-add, and rounds each product
// before it is added to anything.
func multipliers(weights []int) []float64 {
	xs, total := make([]float64, len(weights)), float64(sum(weights))
	var lastShare, last float64
	product := 1.0
	for i, w := range weights {
		n, share := len(weights)-i, float64(w)/total
		xs[i] = root(float64(n)*(share-lastShare)/product+power(last, n), n)
		lastShare, last, product = share, xs[i], product*xs[i]
	}
	return xs
}

func sum(weights []int) (total int) {
	for _, w := range weights {
		total += w
	}
	return total
}

func power(x float64, n int) float64 {
	result := 1.0
	for ; n > 0; n, x = n/2, x*x {
		if n%2 == 1 {
			result = float64(result * x) // the conversion forbids fusing
		}
	}
	return result
}

// root returns the number whose nth power is nearest to y. It bisects on the
// bits of a float64, which are in the same order as its positive values.
func root(y float64, n int) float64 {
	low, high := uint64(0), math.Float64bits(max(y, 1))
	for high-low > 1 {
		if mid := low + (high-low)/2; power(math.Float64frombits(mid), n) < y {
			low = mid
		} else {
			high = mid
		}
	}
	below, above := math.Float64frombits(low), math.Float64frombits(high)
	if y-power(below, n) < power(above, n)-y {
		return below
	}
	return above
}

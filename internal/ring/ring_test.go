package ring

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/internal/siphash"
)

func TestPointsRoundIn32Bits(t *testing.T) {
	assert.EqualValues(t, 1023, Points(1024, 0.999))
	assert.EqualValues(t, 4, Points(7, 0.5), "halves round up")
	assert.EqualValues(t, 0, Points(1024, 0.0004))
	assert.EqualValues(t, 11, Points(300, 0.035), "10.5 only in 32 bits")
	assert.EqualValues(t, 2, Points(1, 1.49999999), "the weight itself is rounded first")
}

func TestFindAgreesWithASortedList(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for range 60 {
		key := siphash.Key{K0: r.Uint64(), Short: r.IntN(2) == 0}
		members := make([]Member, 1+r.IntN(60))
		names := 1 + r.IntN(len(members)) // so that some share a name
		owners := map[uint64]int{}
		for i := range members {
			members[i] = Member{fmt.Sprint("host", r.IntN(names)), 1 + r.IntN(1<<r.IntN(8))}
			for point := range members[i].Points {
				hash := key.Sum(fmt.Sprintf("%d-%s", point, members[i].Name))
				if _, taken := owners[hash]; !taken {
					owners[hash] = i
				}
			}
		}
		ring, sorted := New(key, members), slices.Sorted(maps.Keys(owners))
		require.Equal(t, len(sorted), ring.Len())
		hashes := []uint64{0, math.MaxUint64}
		for _, h := range sorted {
			hashes = append(hashes, h-1, h, h+1, r.Uint64())
		}
		for _, h := range hashes {
			i, _ := slices.BinarySearch(sorted, h)
			i %= len(sorted)
			require.Equal(t, [2]int{i, owners[sorted[i]]}, [2]int{ring.Find(h), ring.Lookup(h)})
			require.Equal(t, owners[sorted[i]], ring.Owner(i))
		}
		for i := range members {
			require.Equal(t, slices.Contains(slices.Collect(maps.Values(owners)), i), ring.Owns(i))
		}
	}
}

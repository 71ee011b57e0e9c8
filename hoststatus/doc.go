// Package hoststatus records which parents are up.
//
// A [Table] holds two kinds of down, as Traffic Server does:
//
//   - Host status belongs to a host, and every rule obeys it. It is a set of
//     reasons, each set and cleared alone: by an operator ([Table.SetDown],
//     [Handler]) or by active checks ([Checker]).
//   - A markdown belongs to one parent of one rule or strategy, its scope.
//     Failed requests cause it ([Table.Fail]), and a later request that
//     succeeds as a [Probe] ends it. So does [Table.MarkUp].
//
// A Table also holds what protects parents from overload: the requests in flight
// to each, when each last came into service, and the retry budget. It knows
// nothing of any configuration, so all of this outlives a reload.
//
// Package nexthop keeps these records for its callers. [View], [Probe] and
// [Table.Fail] are only needed to write a selector from scratch.
package hoststatus

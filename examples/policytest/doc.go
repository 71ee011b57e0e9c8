// Package policytest shows how to unit-test a routing policy. Read
// policy_test.go, and run it with "go test ./examples/policytest".
package policytest

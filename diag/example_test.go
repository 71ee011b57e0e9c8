package diag_test

import (
	"errors"
	"fmt"
	"strings"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/parentconfig"
)

func ExampleError() {
	_, err := parentconfig.Parse("parent.config", strings.NewReader(`
dest_domain=a.example parent=p1:80 rount_robin=strict
dest_domain=b.example parent=p1:99999
`))
	var failure *diag.Error
	if errors.As(err, &failure) {
		for _, problem := range failure.Errors {
			fmt.Println(problem.Line, problem.Message)
		}
	}
	// Output:
	// 2 unknown key "rount_robin"; did you mean "round_robin"?
	// 3 parent: "p1:99999": the port must be a number from 1 to 65535
}

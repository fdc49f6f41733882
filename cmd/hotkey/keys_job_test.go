package main

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func TestAFailedBatchSaysHowFarItGot(t *testing.T) {
	var output strings.Builder
	job := &keyJob{cmd: new(cobra.Command)}
	job.cmd.SetOut(&output)
	job.cmd.SetErr(&output)
	for i := 1; i <= 300; i++ {
		job.keys = append(job.keys, givenKey{Text: fmt.Sprint("k", i), place: fmt.Sprint("line ", i)})
	}

	lost := errors.New("no answer")
	err := job.inBatches("pinned", func(batch []string) error {
		if batch[0] != "k1" {
			return lost
		}
		return nil
	})

	const want = `Done: 128 keys, from k1 (line 1) to k128 (line 128).
Not confirmed, so all or none of them done: 128 keys, from k129 (line 129) to k256 (line 256).
Not done: 44 keys, from k257 (line 257) to k300 (line 300).
It is safe to run the command again.
`
	if !errors.Is(err, lost) || output.String() != want {
		t.Errorf("it returned %v, and printed:\n%s", err, &output)
	}
}

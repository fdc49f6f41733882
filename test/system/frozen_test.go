//go:build faults

package system

import (
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/internal/process"
)

// When a frozen process wakes, its reads run before it has looked at its sockets or its timers.
func TestAFrozenInstanceServesNoOldValueWhenItWakes(t *testing.T) {
	t.Parallel()
	etcd := testkit.StartEtcd(t)
	etcd.Put("/jd/rules/shop", "["+valueRule(10*time.Minute)+"]")
	startWorker(t, etcd.URL)
	reader := process.Launch(t, "reader", etcd.URL)
	testkit.Eventually(t, "the value is cached", func() bool {
		return strings.Contains(reader.Output.String(), "served from memory")
	})

	reader.Signal(syscall.SIGSTOP)
	process.Run(t, "hotkey", "keys", "invalidate", "shop", "k1", "--etcd", etcd.URL)
	time.Sleep(faultDelay + time.Second) // This is the fault.
	reader.Signal(syscall.SIGCONT)

	testkit.Must(t, reader.Wait())
	if output := reader.Output.String(); !strings.Contains(output, "is fresh: true") {
		t.Errorf("the reader printed:\n%s", output)
	}
}

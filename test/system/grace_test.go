package system

import (
	"regexp"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/worker"
)

// longestStop is how long a worker with default flags can take to stop. Besides its drain, it has
// two seconds to leave etcd, one to send its last pushes, and one to say goodbye.
func longestStop() time.Duration { return worker.DefaultLimits().DrainTimeout + 4*time.Second }

func checkOutlastsAStop(t *testing.T, setting string, value time.Duration) {
	t.Helper()
	if value <= longestStop() {
		t.Errorf("%s is %v, but a worker can take %v to stop", setting, value, longestStop())
	}
}

func TestTheDefaultDrainOutlastsJavasReadOfTheWorkers(t *testing.T) {
	const javaListEvery = 30 * time.Second
	if drain := worker.DefaultLimits().DrainTimeout; drain <= javaListEvery {
		t.Errorf("the drain ends after %v, and Java clients may move only after %v", drain, javaListEvery)
	}
}

func TestKubernetesLetsAWorkerDrain(t *testing.T) {
	var deployment struct {
		Spec struct {
			MinReady int `yaml:"minReadySeconds"`
			Template struct {
				Spec struct {
					GracePeriod int `yaml:"terminationGracePeriodSeconds"`
				}
			}
		}
	}
	// The Deployment is the file's first document, and Unmarshal reads no more.
	testkit.Must(t, yaml.Unmarshal([]byte(read(t, "deploy/kubernetes/worker.yaml")), &deployment))

	spec := deployment.Spec
	checkOutlastsAStop(t, "terminationGracePeriodSeconds", time.Duration(spec.Template.Spec.GracePeriod)*time.Second)
	// A rollout does not wait for a terminating pod, so only this keeps it to one at a time.
	checkOutlastsAStop(t, "minReadySeconds", time.Duration(spec.MinReady)*time.Second)
}

func TestSystemdLetsAWorkerDrain(t *testing.T) {
	unit := read(t, "deploy/systemd/hotkey-worker.service")
	setting := regexp.MustCompile(`(?m)^TimeoutStopSec=(\d+)$`).FindStringSubmatch(unit)
	if setting == nil {
		t.Fatal("the unit has no TimeoutStopSec in seconds")
	}

	timeout, err := time.ParseDuration(setting[1] + "s")
	testkit.Must(t, err)
	checkOutlastsAStop(t, "TimeoutStopSec", timeout)
}

func TestComposeLetsAWorkerDrain(t *testing.T) {
	var compose struct {
		Services map[string]struct {
			GracePeriod time.Duration `yaml:"stop_grace_period"`
		}
	}
	testkit.Must(t, yaml.Unmarshal([]byte(read(t, "deploy/compose.yaml")), &compose))

	workers := 0
	for name, service := range compose.Services {
		if strings.HasPrefix(name, "worker") {
			workers++
			checkOutlastsAStop(t, "stop_grace_period of "+name, service.GracePeriod)
		}
	}
	if workers == 0 {
		t.Error("no service is a worker")
	}
}

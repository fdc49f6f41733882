package check

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	networking "k8s.io/api/networking/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
)

func sidecarExample(t *testing.T) *apps.Deployment {
	text, err := os.ReadFile("../kubernetes/proxy-sidecar.yaml")
	must(t, err)
	object, _, err := strictDecoder(t).Decode(text, nil, nil)
	must(t, err)
	return object.(*apps.Deployment)
}

func matches(t *testing.T, selector *meta.LabelSelector, pod core.PodTemplateSpec) bool {
	s, err := meta.LabelSelectorAsSelector(selector)
	must(t, err)
	return s.Matches(labels.Set(pod.Labels))
}

func TestSidecarAgreesWithItsApp(t *testing.T) {
	example := sidecarExample(t)
	pod := example.Spec.Template
	proxy := pod.Spec.InitContainers[0]
	if !matches(t, example.Spec.Selector, pod) {
		t.Error("the Deployment does not select its pods")
	}
	if proxy.RestartPolicy == nil || *proxy.RestartPolicy != core.ContainerRestartPolicyAlways {
		t.Error("the proxy is no sidecar, so the app would wait for it to exit")
	}

	listen := variable(proxy, "HOTKEY_LISTEN").Value
	if url := variable(pod.Spec.Containers[0], "REDIS_URL").Value; url != "redis://"+listen {
		t.Errorf("the app uses %s, and the proxy listens on %s", url, listen)
	}

	port := proxy.Ports[0]
	if http := variable(proxy, "HOTKEY_HTTP").Value; http != fmt.Sprint(":", port.ContainerPort) {
		t.Errorf("the probes ask port %d of the pod, and the proxy listens on %s", port.ContainerPort, http)
	}
	for _, probe := range []*core.Probe{proxy.StartupProbe, proxy.LivenessProbe, proxy.ReadinessProbe} {
		if probe == nil || probe.HTTPGet.Port.StrVal != port.Name {
			t.Errorf("a probe is missing, or does not ask %s: %v", port.Name, probe)
		}
	}

	cache := resource.MustParse(strings.TrimSuffix(variable(proxy, "HOTKEY_MAX_MEMORY").Value, "B"))
	if limit := proxy.Resources.Limits.Memory(); limit.Value() <= 2*cache.Value() {
		t.Errorf("a cache of %v does not fit in %v", &cache, limit)
	}
}

func TestSidecarIsLeftOutButMayReachTheWorkers(t *testing.T) {
	example := sidecarExample(t)
	admitsExample := func(peer networking.NetworkPolicyPeer) bool {
		return matches(t, peer.PodSelector, example.Spec.Template)
	}

	admitted := false
	for _, object := range build(t) {
		switch o := object.(type) {
		case *apps.Deployment:
			if o.Name == example.Name {
				t.Error("the kustomization applies the example")
			}
		case *networking.NetworkPolicy:
			for _, rule := range o.Spec.Ingress {
				if rule.Ports[0].Port.StrVal == "clients" && slices.ContainsFunc(rule.From, admitsExample) {
					admitted = true
				}
			}
		}
	}
	if !admitted {
		t.Error("the network policy keeps the proxy from the workers")
	}
}

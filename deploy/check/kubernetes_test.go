// Package check tests the Kubernetes manifests, as far as that goes without a cluster.
package check

import (
	"slices"
	"strings"
	"testing"

	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	networking "k8s.io/api/networking/v1"
	policy "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"sigs.k8s.io/kustomize/api/krusty"
	"sigs.k8s.io/kustomize/kyaml/filesys"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// strictDecoder returns a decoder for which an unknown or repeated field is an error.
func strictDecoder(t *testing.T) runtime.Decoder {
	scheme := runtime.NewScheme()
	kinds := runtime.NewSchemeBuilder(apps.AddToScheme, core.AddToScheme, networking.AddToScheme, policy.AddToScheme)
	must(t, kinds.AddToScheme(scheme))
	decoder := serializer.NewCodecFactory(scheme, serializer.EnableStrict).UniversalDeserializer()
	if _, _, err := decoder.Decode([]byte("apiVersion: v1\nkind: Service\nspecc: {}"), nil, nil); err == nil {
		t.Fatal("the decoder is not strict")
	}
	return decoder
}

// build runs kustomize, and decodes its output.
func build(t *testing.T) (objects []runtime.Object) {
	decoder := strictDecoder(t)
	built, err := krusty.MakeKustomizer(krusty.MakeDefaultOptions()).Run(filesys.MakeFsOnDisk(), "../kubernetes")
	must(t, err)
	for _, r := range built.Resources() {
		object, _, err := decoder.Decode([]byte(r.MustYaml()), nil, nil)
		must(t, err)
		objects = append(objects, object)
	}
	return objects
}

func variable(c core.Container, name string) core.EnvVar {
	return c.Env[slices.IndexFunc(c.Env, func(v core.EnvVar) bool { return v.Name == name })]
}

func TestManifestsAgreeWithEachOther(t *testing.T) {
	objects := build(t)
	pods := map[string]core.PodTemplateSpec{}
	for _, object := range objects {
		switch o := object.(type) {
		case *apps.Deployment:
			pods[o.Name] = o.Spec.Template
		case *apps.StatefulSet:
			pods[o.Name] = o.Spec.Template
		}
	}

	selects := func(name string, selector *meta.LabelSelector, ports ...string) {
		t.Helper()
		s, err := meta.LabelSelectorAsSelector(selector)
		if err != nil || s.Empty() || !s.Matches(labels.Set(pods[name].Labels)) {
			t.Fatalf("%v does not select the pods of %s", selector, name)
		}
		for _, port := range ports {
			named := func(p core.ContainerPort) bool { return p.Name == port }
			if !slices.ContainsFunc(pods[name].Spec.Containers[0].Ports, named) {
				t.Errorf("%s has no port %q", name, port)
			}
		}
	}
	for _, object := range objects {
		switch o := object.(type) {
		case *apps.Deployment:
			selects(o.Name, o.Spec.Selector, o.Spec.Template.Spec.Containers[0].ReadinessProbe.HTTPGet.Port.StrVal)
		case *apps.StatefulSet:
			selects(o.Name, o.Spec.Selector, o.Spec.Template.Spec.Containers[0].ReadinessProbe.HTTPGet.Port.StrVal)
		case *policy.PodDisruptionBudget:
			selects(o.Name, o.Spec.Selector)
		case *core.Service:
			selects(o.Name, &meta.LabelSelector{MatchLabels: o.Spec.Selector}, o.Spec.Ports[0].TargetPort.StrVal)
		case *networking.NetworkPolicy:
			for _, rule := range o.Spec.Ingress {
				selects(o.Name, &o.Spec.PodSelector, rule.Ports[0].Port.StrVal)
			}
		}
	}

	for _, name := range []string{"hotkey-worker", "hotkey-console"} {
		advertise := variable(pods[name].Spec.Containers[0], "HOTKEY_ADVERTISE")
		if got := advertise.ValueFrom.FieldRef.FieldPath; got != "status.podIP" {
			t.Errorf("%s advertises %s", name, got)
		}
	}

	// A worker needs its counters, and room for everything else.
	worker := pods["hotkey-worker"].Spec.Containers[0]
	need := resource.MustParse(strings.TrimSuffix(variable(worker, "HOTKEY_MAX_MEMORY").Value, "B"))
	need.Add(resource.MustParse("512Mi"))
	if worker.Resources.Limits.Memory().Cmp(need) < 0 || worker.Resources.Requests.Memory().Cmp(need) < 0 {
		t.Errorf("a worker needs %v of memory, and has %v", &need, worker.Resources)
	}
}

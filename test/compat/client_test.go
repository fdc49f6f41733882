//go:build compat

package compat

import (
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
)

// A client is one version's Go client, in a process of its own. See testdata/driver for its commands.
type client struct {
	t        *testing.T
	name     string
	version  version
	log      *testkit.Buffer
	commands *json.Encoder
	replies  *json.Decoder
}

// launchClient starts a client that runs until the test ends. The flags are the driver's.
func launchClient(t *testing.T, v version, etcd, app string, flags ...string) *client {
	t.Helper()
	args := slices.Concat([]string{"-etcd", etcd, "-app", app}, flags)
	cmd := exec.CommandContext(t.Context(), v.driver(), args...)
	stdin, err := cmd.StdinPipe()
	testkit.Must(t, err)
	stdout, err := cmd.StdoutPipe()
	testkit.Must(t, err)

	c := &client{
		t:        t,
		name:     v.name + "'s client",
		version:  v,
		log:      new(testkit.Buffer),
		commands: json.NewEncoder(stdin),
		replies:  json.NewDecoder(stdout),
	}
	cmd.Stderr = c.log
	testkit.Must(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Wait() // The end of the test has killed it.
		if t.Failed() {
			t.Logf("%s logged:\n%s", c.name, c.log)
		}
	})
	return c
}

// startClient is launchClient, and waits until the client is connected to every worker.
func startClient(t *testing.T, v version, etcd, app string, flags ...string) *client {
	t.Helper()
	c := launchClient(t, v, etcd, app, flags...)
	testkit.Eventually(t, c.name+" is ready", func() bool {
		_, err := c.try("ready")
		return err == nil
	})
	return c
}

// try runs one of the driver's commands.
func (c *client) try(command ...string) (string, error) {
	c.t.Helper()
	testkit.Must(c.t, c.commands.Encode(command))

	var reply struct{ Result, Error string }
	testkit.Must(c.t, c.replies.Decode(&reply))
	if reply.Error != "" {
		return "", errors.New(reply.Error)
	}
	return reply.Result, nil
}

// do is try for a command that must succeed.
func (c *client) do(command ...string) string {
	c.t.Helper()
	result, err := c.try(command...)
	if err != nil {
		c.t.Fatalf("%s: %q: %v", c.name, command, err)
	}
	return result
}

// use counts uses of each key.
func (c *client) use(count int, keys ...string) {
	c.t.Helper()
	for _, key := range keys {
		c.do("use", key, strconv.Itoa(count))
	}
}

// isHot does not count as a use.
func (c *client) isHot(key string) bool {
	c.t.Helper()
	return c.do("peek", key) == "true"
}

// get reads a key through the cache, when the backend's value is stored.
func (c *client) get(key, stored string) string {
	c.t.Helper()
	return c.do("get", key, stored)
}

func (c *client) awaitHot(keys ...string) {
	c.t.Helper()
	for _, key := range keys {
		testkit.Eventually(c.t, fmt.Sprintf("%q is hot on %s", key, c.name), func() bool { return c.isHot(key) })
	}
}

func (c *client) awaitCold(keys ...string) {
	c.t.Helper()
	for _, key := range keys {
		testkit.Eventually(c.t, fmt.Sprintf("%q is cold on %s", key, c.name), func() bool { return !c.isHot(key) })
	}
}

// awaitRefusal waits until the client says that a worker did not accept its token.
func (c *client) awaitRefusal() {
	c.t.Helper()
	testkit.Eventually(c.t, c.name+" is refused for its token", func() bool {
		_, err := c.try("ready")
		return err != nil && strings.Contains(err.Error(), "bad_token")
	})
}

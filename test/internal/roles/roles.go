// Package roles gives an etcd exactly the roles that docs/security.md lists.
package roles

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/internal/testkit"
)

// Password is the password of every user.
const Password = "the-secret-password"

// Grant makes a role, and a user of the same name, for each row of the table in
// the source tree at root. Then it turns authentication on. APP stands for "shop".
func Grant(t *testing.T, etcd *clientv3.Client, root string) {
	t.Helper()
	path := filepath.Join(root, "docs", "security.md")
	page, err := os.ReadFile(path)
	testkit.Must(t, err)

	// A row is: | role | paths that it reads | paths that it reads and writes |
	rows := regexp.MustCompile(`(?m)^\| (\w+) +\|( .*/jd/.*)\|(.*)\|$`).FindAllStringSubmatch(string(page), -1)
	if len(rows) == 0 {
		t.Fatalf("%s has no table of etcd roles", path)
	}
	for _, row := range rows {
		role := row[1]
		addUser(t, etcd, role)
		permit(t, etcd, role, row[2], clientv3.PermissionType(clientv3.PermRead))
		permit(t, etcd, role, row[3], clientv3.PermissionType(clientv3.PermReadWrite))
	}

	addUser(t, etcd, "root") // etcd refuses to turn authentication on without it.
	_, err = etcd.AuthEnable(t.Context())
	testkit.Must(t, err)
}

// addUser makes a user that has a role of its own name.
func addUser(t *testing.T, etcd *clientv3.Client, name string) {
	t.Helper()
	_, err := etcd.RoleAdd(t.Context(), name)
	testkit.Must(t, err)
	_, err = etcd.UserAdd(t.Context(), name, Password)
	testkit.Must(t, err)
	_, err = etcd.UserGrantRole(t.Context(), name, name)
	testkit.Must(t, err)
}

// permit grants the paths in one cell of the table. A path that ends in a slash is a prefix.
func permit(t *testing.T, etcd *clientv3.Client, role, cell string, permission clientv3.PermissionType) {
	t.Helper()
	cell = strings.ReplaceAll(cell, "APP", "shop")
	for _, path := range regexp.MustCompile("/[^` ]*").FindAllString(cell, -1) {
		rangeEnd := ""
		if strings.HasSuffix(path, "/") {
			rangeEnd = clientv3.GetPrefixRangeEnd(path)
		}
		_, err := etcd.RoleGrantPermission(t.Context(), role, path, rangeEnd, permission)
		testkit.Must(t, err)
	}
}

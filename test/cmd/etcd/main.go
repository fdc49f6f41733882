// Command etcd is etcd itself, built from its Go module, for tests that need it as a process or an image.
package main

import (
	"os"

	"go.etcd.io/etcd/server/v3/etcdmain"
)

func main() { etcdmain.Main(os.Args) }

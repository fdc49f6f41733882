package main

import (
	"bytes"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/grpclog"

	"github.com/hotkey/hotkey/internal/logs"
)

const serverAnnotation = "server"

// A serverKind says what may end a command that serves until it is stopped.
type serverKind string

const (
	// A daemon outlives its terminal, as Redis does.
	daemon serverKind = "daemon"
	// A foreground server ends with its terminal, lest it keep its ports unseen.
	foreground serverKind = "foreground"
)

func markServer(cmd *cobra.Command, kind serverKind) {
	cmd.Annotations = map[string]string{serverAnnotation: string(kind)}
}

// shieldServer keeps the log and stray signals from stalling or ending cmd, if that is a server.
// Other commands wait for their reader, and end when it does. Call flush before the process exits.
func shieldServer(cmd *cobra.Command) (flush func()) {
	kind, isServer := cmd.Annotations[serverAnnotation]
	if !isServer {
		return func() {}
	}

	// Go itself ignores the other signals that Redis survives.
	signal.Ignore(syscall.SIGPIPE)
	if serverKind(kind) == daemon {
		signal.Ignore(syscall.SIGHUP)
	}

	notice := func(dropped int) []byte {
		var line bytes.Buffer
		log := slog.New(newLogHandler(cmd, &line, slog.LevelWarn))
		log.Warn("lines were dropped here, as the output was blocked or failing; check its reader or its disk",
			"lines_dropped", dropped)
		return line.Bytes()
	}
	stdout := logs.NewQueue(os.Stdout, notice)
	stderr := logs.NewQueue(os.Stderr, notice)
	cmd.SetOut(stdout)
	cmd.SetErr(stderr)
	redirectGRPCLog(stderr)

	return func() {
		var closing sync.WaitGroup
		closing.Go(stdout.Close)
		closing.Go(stderr.Close)
		closing.Wait()
	}
}

// redirectGRPCLog takes gRPC off standard error. It keeps the variables by which gRPC and etcd's client log more.
func redirectGRPCLog(output io.Writer) {
	severity := strings.ToLower(os.Getenv("GRPC_GO_LOG_SEVERITY_LEVEL"))
	verbosity, _ := strconv.Atoi(os.Getenv("GRPC_GO_LOG_VERBOSITY_LEVEL")) // 0 if it is not set

	// Each of the three writers also gets all that is more severe.
	infos, warnings, failures := io.Discard, io.Discard, io.Discard
	switch {
	case severity == "info" || os.Getenv("ETCD_CLIENT_DEBUG") != "":
		infos = output
	case severity == "warning":
		warnings = output
	default:
		failures = output
	}
	grpclog.SetLoggerV2(grpclog.NewLoggerV2WithVerbosity(infos, warnings, failures, verbosity))
}

package instance

import (
	"cmp"
	"fmt"
	"os"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/hotkey/hotkey/internal/registry"
)

// Config is the part of client.Config that does not depend on the cluster. The fields are documented there.
type Config struct {
	App         string
	Instance    string
	ReportEvery time.Duration
	MaxHotKeys  int
	OnChange    func(key string, hot bool)
}

const (
	maxInstance       = 128
	defaultMaxHotKeys = 200_000
)

// Complete fills in the defaults, and checks the fields.
func (c *Config) Complete() error {
	c.MaxHotKeys = cmp.Or(c.MaxHotKeys, defaultMaxHotKeys)
	if c.Instance == "" {
		c.Instance, _ = os.Hostname() // without one, workers use the address
	}

	if len(c.Instance) > maxInstance || strings.Contains(c.Instance, "$") || !utf8.ValidString(c.Instance) {
		return fmt.Errorf("Config.Instance is %.40q; use up to %d bytes of UTF-8 text without $", c.Instance, maxInstance)
	}
	if err := registry.CheckApp(c.App); err != nil {
		return fmt.Errorf("Config.App: %w", err)
	}
	reportEveryInRange := c.ReportEvery >= time.Millisecond && c.ReportEvery <= time.Second
	if c.ReportEvery != 0 && !reportEveryInRange {
		return fmt.Errorf("Config.ReportEvery is %v; give 1ms to 1s, the shortest interval that a rule can have, "+
			"or 0 to let the workers set the pace", c.ReportEvery)
	}
	if c.MaxHotKeys < 0 {
		return fmt.Errorf("Config.MaxHotKeys is %d; give a positive number, or 0 for the default", c.MaxHotKeys)
	}
	return nil
}

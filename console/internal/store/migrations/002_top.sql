-- +goose Up

-- One minute of one app's traffic. minute is Unix time over 60, and mean is in uses a second.
CREATE TABLE top_minutes (
  id          INTEGER PRIMARY KEY,
  app         TEXT NOT NULL,
  minute      INTEGER NOT NULL,
  mean        REAL NOT NULL,
  lower_bound INTEGER NOT NULL,
  partial     INTEGER NOT NULL,
  UNIQUE (app, minute)
);
CREATE INDEX top_minutes_by_minute ON top_minutes (minute);

-- The busiest keys of such a minute. mean and peak are in uses a second.
CREATE TABLE top_keys (
  top_minute  INTEGER NOT NULL REFERENCES top_minutes ON DELETE CASCADE,
  key         TEXT NOT NULL,
  mean        REAL NOT NULL,
  peak        REAL NOT NULL,
  lower_bound INTEGER NOT NULL,
  estimated   INTEGER NOT NULL,
  PRIMARY KEY (top_minute, key)
) WITHOUT ROWID;

-- What people did to keys. time and until are Unix milliseconds, and until is NULL for an action without an end.
CREATE TABLE key_actions (
  id     INTEGER PRIMARY KEY,
  app    TEXT NOT NULL,
  time   INTEGER NOT NULL,
  author TEXT NOT NULL,
  action TEXT NOT NULL,
  key    TEXT NOT NULL,
  until  INTEGER
);
CREATE INDEX key_actions_by_app ON key_actions (app);
CREATE INDEX key_actions_by_time ON key_actions (time);

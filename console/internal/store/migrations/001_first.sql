-- +goose Up

-- One rule of one app. rule is the rule's key, or '' where none matched.
CREATE TABLE series (
  id   INTEGER PRIMARY KEY,
  app  TEXT NOT NULL,
  rule TEXT NOT NULL,
  UNIQUE (app, rule)
);

-- id is Unix milliseconds, shifted left by 20 bits, plus a serial number. So
-- the table and both indexes are in order of time, with no index on it.
CREATE TABLE detections (
  id     INTEGER PRIMARY KEY,
  series INTEGER NOT NULL,
  key    TEXT NOT NULL,
  type   TEXT NOT NULL,
  count  INTEGER NOT NULL
);
CREATE INDEX detections_by_series ON detections (series);
CREATE INDEX detections_by_key ON detections (key);

-- What the charts show. minute is Unix time over 60.
CREATE TABLE minutes (
  series     INTEGER NOT NULL,
  minute     INTEGER NOT NULL,
  detections INTEGER NOT NULL,
  hot_uses   INTEGER NOT NULL,
  uses       INTEGER NOT NULL,
  PRIMARY KEY (series, minute)
) WITHOUT ROWID;

-- The etcd keys whose hit counts are in minutes, so that a restart does not add them again.
CREATE TABLE hit_batches (
  name TEXT PRIMARY KEY,
  time INTEGER NOT NULL
) WITHOUT ROWID;

-- value is what etcd held after the change, or '' after a deletion.
CREATE TABLE rule_changes (
  id     INTEGER PRIMARY KEY,
  app    TEXT NOT NULL,
  time   INTEGER NOT NULL,
  author TEXT NOT NULL,
  value  TEXT NOT NULL
);
CREATE INDEX rule_changes_by_app ON rule_changes (app);

-- edits and views are JSON lists of apps.
CREATE TABLE accounts (
  name          TEXT PRIMARY KEY,
  password_hash TEXT NOT NULL,
  admin         INTEGER NOT NULL,
  edits         TEXT NOT NULL,
  views         TEXT NOT NULL
);

-- A login has no name and expires; a script's token has a name and does not.
CREATE TABLE tokens (
  hash    TEXT PRIMARY KEY,
  account TEXT NOT NULL REFERENCES accounts ON DELETE CASCADE,
  name    TEXT,
  created INTEGER NOT NULL,
  expires INTEGER,
  UNIQUE (account, name)
);

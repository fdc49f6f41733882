-- +goose Up

-- Keys that cooled before their duration ended, so that a restart does not list them as hot again.
-- pushed is the time of the key's last push before it cooled, in Unix milliseconds.
CREATE TABLE cooled_keys (
  app    TEXT NOT NULL,
  key    TEXT NOT NULL,
  pushed INTEGER NOT NULL,
  PRIMARY KEY (app, key)
) WITHOUT ROWID;

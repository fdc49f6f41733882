-- +goose Up

-- All of an app's traffic in the step of time that begins at start, in Unix seconds. step is 5 or 60 seconds.
-- seconds is how many of those were recorded, and the counts are sums over them. NULL means not measured.
CREATE TABLE traffic (
  app         TEXT NOT NULL,
  step        INTEGER NOT NULL,
  start       INTEGER NOT NULL,
  seconds     INTEGER NOT NULL,
  uses        REAL NOT NULL,
  writes      REAL,
  served      REAL,
  bytes       REAL,
  lower_bound INTEGER NOT NULL,
  PRIMARY KEY (app, step, start)
) WITHOUT ROWID;
CREATE INDEX traffic_by_start ON traffic (step, start);

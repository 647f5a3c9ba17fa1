-- Times are microseconds since 1970, except in usage and tiers, which have seconds.

-- Ended leases. Held ones are in etcd.
CREATE TABLE leases (
    id       TEXT    NOT NULL PRIMARY KEY,
    username TEXT    NOT NULL,
    uid      BIGINT  NOT NULL,
    host     TEXT    NOT NULL,
    address  TEXT    NOT NULL,
    pool     TEXT    NOT NULL,
    static   BOOLEAN NOT NULL,
    started  BIGINT  NOT NULL,
    ended    BIGINT  NOT NULL
);
CREATE INDEX leases_by_address ON leases (address, ended);
CREATE INDEX leases_by_user ON leases (username, ended);
CREATE INDEX leases_by_end ON leases (ended);

-- When each role of each host was last heard. Kept here because it would fill etcd.
CREATE TABLE heartbeats (
    host       TEXT   NOT NULL,
    role       TEXT   NOT NULL,
    heard      BIGINT NOT NULL,
    skew       BIGINT NOT NULL,
    map_cursor TEXT   NOT NULL,
    PRIMARY KEY (host, role)
);

CREATE TABLE violations (
    host       TEXT   NOT NULL,
    uid        BIGINT NOT NULL,
    source     TEXT   NOT NULL,
    action     TEXT   NOT NULL,
    first_seen BIGINT NOT NULL,
    last_seen  BIGINT NOT NULL,
    username   TEXT   NOT NULL,
    packets    BIGINT NOT NULL,
    PRIMARY KEY (host, uid, source, action, first_seen)
);

-- What usage is counted by. The username is empty where the reason is not.
CREATE TABLE series (
    id       BIGINT  NOT NULL PRIMARY KEY,
    username TEXT    NOT NULL,
    host     TEXT    NOT NULL,
    pool     TEXT    NOT NULL,
    class    TEXT    NOT NULL,
    meter    TEXT    NOT NULL,
    rule_set TEXT    NOT NULL,
    reason   TEXT    NOT NULL,
    unbilled BOOLEAN NOT NULL
);
CREATE INDEX series_by_user ON series (username);

-- Numbers that tell a process when its cached series are out of date.
CREATE TABLE versions (
    name    TEXT   NOT NULL PRIMARY KEY,
    version BIGINT NOT NULL
);
INSERT INTO versions VALUES ('series', 0);

CREATE TABLE usage (
    span        BIGINT NOT NULL,
    start       BIGINT NOT NULL,
    series      BIGINT NOT NULL,
    bytes_out   BIGINT NOT NULL,
    bytes_in    BIGINT NOT NULL,
    packets_out BIGINT NOT NULL,
    packets_in  BIGINT NOT NULL,
    PRIMARY KEY (span, start, series)
) WITHOUT ROWID;

-- The buckets of a span are complete from kept up to rolled. The finest have no upper bound.
CREATE TABLE tiers (
    span   BIGINT NOT NULL PRIMARY KEY,
    kept   BIGINT NOT NULL,
    rolled BIGINT NOT NULL
);
INSERT INTO tiers VALUES (300, 0, 0), (3600, 0, 0), (86400, 0, 0);

-- The last reading taken from each run of each meter.
CREATE TABLE streams (
    meter   TEXT   NOT NULL,
    stream  TEXT   NOT NULL,
    seq     BIGINT NOT NULL,
    through BIGINT NOT NULL,
    PRIMARY KEY (meter, stream)
);

-- Up to when a meter's readings have been billed for a host's addresses in a pool.
CREATE TABLE billed (
    pool    TEXT   NOT NULL,
    host    TEXT   NOT NULL,
    meter   TEXT   NOT NULL,
    through BIGINT NOT NULL,
    PRIMARY KEY (pool, host, meter)
);

-- Times in which a meter may have missed traffic.
CREATE TABLE gaps (
    meter   TEXT   NOT NULL,
    started BIGINT NOT NULL,
    ended   BIGINT NOT NULL,
    reason  TEXT   NOT NULL,
    PRIMARY KEY (meter, started, reason)
);

-- How each gateway has shared out its public ports, as JSON.
CREATE TABLE layouts (
    meter  TEXT   NOT NULL,
    since  BIGINT NOT NULL,
    layout TEXT   NOT NULL,
    PRIMARY KEY (meter, since)
);

-- Connections: the NAT log, and flow detail. An open one lasts to the end of its run.
CREATE TABLE flows (
    id          TEXT    NOT NULL PRIMARY KEY,
    meter       TEXT    NOT NULL,
    run         TEXT    NOT NULL,
    username    TEXT    NOT NULL,
    protocol    INTEGER NOT NULL,
    address     TEXT    NOT NULL,
    port        INTEGER NOT NULL,
    public      TEXT    NOT NULL,
    public_port INTEGER NOT NULL,
    remote      TEXT    NOT NULL,
    remote_port INTEGER NOT NULL,
    started     BIGINT  NOT NULL,
    ended       BIGINT  NOT NULL,
    open        BOOLEAN NOT NULL,
    incomplete  BOOLEAN NOT NULL,
    bytes_out   BIGINT  NOT NULL,
    bytes_in    BIGINT  NOT NULL,
    packets_out BIGINT  NOT NULL,
    packets_in  BIGINT  NOT NULL
);
CREATE INDEX flows_by_public ON flows (public_port, public, started);
CREATE INDEX flows_by_end ON flows (ended);

-- Times in which a gateway saw every connection begin and end.
CREATE TABLE flow_runs (
    meter   TEXT   NOT NULL,
    run     TEXT   NOT NULL,
    since   BIGINT NOT NULL,
    through BIGINT NOT NULL,
    PRIMARY KEY (meter, run)
);

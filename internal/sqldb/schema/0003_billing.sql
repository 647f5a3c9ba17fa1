-- The five-minute bytes of one hour, packed for up to 64 series: those whose id / 64 is the shard.
CREATE TABLE profiles (
    start  BIGINT NOT NULL,
    shard  BIGINT NOT NULL,
    packed BYTEA  NOT NULL,
    PRIMARY KEY (start, shard)
);
-- One row, in seconds. Profiles are complete from since up to through.
CREATE TABLE packing (
    since   BIGINT NOT NULL,
    through BIGINT NOT NULL
);

-- A random number for each hour, in seconds, that changes whenever its usage or sessions do.
CREATE TABLE revisions (
    start    BIGINT NOT NULL PRIMARY KEY,
    revision BIGINT NOT NULL
);

CREATE TABLE sessions (
    started  BIGINT NOT NULL,
    host     TEXT   NOT NULL,
    id       TEXT   NOT NULL,
    username TEXT   NOT NULL,
    PRIMARY KEY (started, host, id)
) WITHOUT ROWID;
CREATE INDEX sessions_by_user ON sessions (username, host);

-- From here on, an account is "user:NAME" or "customer:NAME", and money is a decimal as text.

-- A user belongs to a customer from since until their next row. An empty customer is none.
CREATE TABLE members (
    username TEXT   NOT NULL,
    since    BIGINT NOT NULL,
    customer TEXT   NOT NULL,
    PRIMARY KEY (username, since)
);

CREATE TABLE tariffs (
    name    TEXT   NOT NULL,
    version BIGINT NOT NULL,
    since   BIGINT NOT NULL,
    zone    TEXT   NOT NULL,
    added   BIGINT NOT NULL,
    source  TEXT   NOT NULL,
    PRIMARY KEY (name, version)
);

-- The empty account stands for all that have no tariff of their own.
CREATE TABLE assignments (
    account TEXT   NOT NULL,
    since   BIGINT NOT NULL,
    tariff  TEXT   NOT NULL,
    PRIMARY KEY (account, since)
);

-- Closed months, with the ledger's revision when each was last rated.
CREATE TABLE periods (
    name     TEXT   NOT NULL PRIMARY KEY,
    started  BIGINT NOT NULL,
    ended    BIGINT NOT NULL,
    zone     TEXT   NOT NULL,
    closed   BIGINT NOT NULL,
    revision BIGINT NOT NULL
);

CREATE TABLE invoices (
    period  TEXT NOT NULL,
    account TEXT NOT NULL,
    total   TEXT NOT NULL,
    invoice TEXT NOT NULL,
    PRIMARY KEY (period, account)
);

-- What has been charged for a month, by its invoice and by adjustments since, as JSON.
CREATE TABLE charged (
    period  TEXT NOT NULL,
    account TEXT NOT NULL,
    bill    TEXT NOT NULL,
    PRIMARY KEY (period, account)
);

CREATE TABLE quotas (
    account TEXT NOT NULL,
    name    TEXT NOT NULL,
    quota   TEXT NOT NULL,
    PRIMARY KEY (account, name)
);

CREATE TABLE topups (
    id      TEXT   NOT NULL PRIMARY KEY,
    account TEXT   NOT NULL,
    made    BIGINT NOT NULL,
    bytes   BIGINT NOT NULL,
    amount  TEXT   NOT NULL,
    note    TEXT   NOT NULL
);

-- Blocks set by hand. Those of quotas follow from the ledger.
CREATE TABLE blocks (
    username TEXT   NOT NULL PRIMARY KEY,
    rate     BIGINT NOT NULL,
    ends     BIGINT NOT NULL,
    reason   TEXT   NOT NULL
);

-- Events for the webhook. One that has been delivered is due at 0, and stays so that it is not raised again.
CREATE TABLE alerts (
    id      TEXT   NOT NULL PRIMARY KEY,
    account TEXT   NOT NULL,
    raised  BIGINT NOT NULL,
    due     BIGINT NOT NULL,
    body    TEXT   NOT NULL
);
CREATE INDEX alerts_by_due ON alerts (due);

INSERT INTO versions VALUES ('book', 0), ('quotas', 0);

ALTER TABLE series ADD COLUMN estimated BOOLEAN NOT NULL DEFAULT FALSE;

-- Samples of shared addresses, as JSON, that count as unattributed until a meter's log of connections is past due.
CREATE TABLE awaited (
    id       TEXT    NOT NULL PRIMARY KEY,
    log      TEXT    NOT NULL,
    due      BIGINT  NOT NULL,
    received BIGINT  NOT NULL,
    meter    TEXT    NOT NULL,
    rule_set TEXT    NOT NULL,
    unbilled BOOLEAN NOT NULL,
    samples  TEXT    NOT NULL
);

-- The ids of the imported records that began in one second: 8 bytes each, in base64.
CREATE TABLE imported (
    meter  TEXT   NOT NULL,
    second BIGINT NOT NULL,
    ids    TEXT   NOT NULL,
    PRIMARY KEY (meter, second)
);

-- What has happened, as JSON, until every reader has it.
CREATE TABLE journal (
    position BIGINT NOT NULL PRIMARY KEY,
    entry    TEXT   NOT NULL
);
CREATE TABLE journal_readers (
    name     TEXT   NOT NULL PRIMARY KEY,
    position BIGINT NOT NULL,
    seen     BIGINT NOT NULL
);

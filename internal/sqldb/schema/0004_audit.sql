-- Changes asked for through the API. The status is 0 until the outcome is known.
CREATE TABLE audit (
    id      TEXT   NOT NULL PRIMARY KEY,
    made    BIGINT NOT NULL,
    actor   TEXT   NOT NULL,
    address TEXT   NOT NULL,
    action  TEXT   NOT NULL,
    detail  TEXT   NOT NULL,
    status  BIGINT NOT NULL
);
CREATE INDEX audit_by_time ON audit (made);

//! Backups to a directory, and to an S3 server on loopback.
#![allow(clippy::unwrap_used)]

mod damage;
mod expiry;
mod live;
mod round_trip;
mod s3;
mod s3_server;
mod support;

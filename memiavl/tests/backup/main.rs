//! Backups to a directory, and to an S3 server on loopback. Pulls from those, and from a web server.
#![allow(clippy::unwrap_used, clippy::panic)]

mod damage;
mod expiry;
mod fuzz;
mod gaps;
mod history;
mod leap;
mod lies;
mod limits;
mod live;
mod mirror;
#[path = "../transfer/mutation.rs"]
mod mutation;
mod outage;
mod places;
mod publish;
mod pull;
mod resume;
mod round_trip;
mod s3;
#[allow(dead_code)] // Only the command's tests hold requests.
mod s3_server;
mod support;
mod web_server;

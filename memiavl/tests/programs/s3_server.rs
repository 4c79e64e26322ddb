//! The tests' S3 server as a program, for the network test and the benchmarks: `s3_server DIR ADDRESS`.
//!
//! A bucket is a directory in DIR. The key is `test`, and its secret `test-secret`.
#![allow(clippy::print_stdout)]

use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use s3s::{auth::SimpleAuth, service::S3ServiceBuilder};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let [dir, address] = &arguments[..] else { return Err("usage: s3_server DIR ADDRESS".into()) };
    let files = s3s_fs::FileSystem::new(dir).map_err(|error| format!("{dir}: {error:?}"))?;
    let mut builder = S3ServiceBuilder::new(files);
    builder.set_auth(SimpleAuth::from_single("test", "test-secret"));
    let service = builder.build();
    tokio::runtime::Runtime::new()?.block_on(async {
        let listener = tokio::net::TcpListener::bind(address).await?;
        println!("{}", listener.local_addr()?);
        loop {
            let (stream, _) = listener.accept().await?;
            stream.set_nodelay(true)?;
            let stream = TokioIo::new(stream);
            tokio::spawn(http1::Builder::new().serve_connection(stream, service.clone()));
        }
    })
}

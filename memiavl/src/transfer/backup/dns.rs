//! Looks up host names. The resolver of `object_store` panics when it gets no thread.

use std::{
    io,
    net::{IpAddr, ToSocketAddrs},
    thread,
};

use object_store::client::{DnsFuture, DnsResolver};
use tokio::sync::oneshot;

#[derive(Debug)]
pub(super) struct Resolver {
    /// Spreads the connections over a host's servers.
    pub shuffles: bool,
}

impl DnsResolver for Resolver {
    fn resolve(&self, host: &str) -> DnsFuture {
        let (host, shuffles) = (host.to_owned(), self.shuffles);
        Box::pin(async move {
            // A slow name server should not hold up the other transfers, or a cancellation.
            let ((tell, told), asked) = (oneshot::channel(), host.clone());
            let mut addresses = match thread::Builder::new().spawn(move || tell.send(find(&asked)))
            {
                Ok(_) => told.await??,
                Err(_) => find(&host)?,
            };
            if shuffles {
                fastrand::shuffle(&mut addresses);
            }
            Ok(addresses)
        })
    }
}

fn find(host: &str) -> io::Result<Vec<IpAddr>> {
    Ok((host, 0).to_socket_addrs()?.map(|address| address.ip()).collect())
}

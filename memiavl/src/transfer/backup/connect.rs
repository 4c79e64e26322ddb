//! From a URL and AWS's settings to a bucket.

use std::{sync::Arc, time::Duration};

use object_store::{
    ClientOptions, ObjectStore, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey},
    local::LocalFileSystem,
    path::Path as Key,
};
use reqwest::Url;

use super::bucket::with_root_cause;
use super::{Bucket, runtime::Runtime};
use crate::{Error, Result, error::IoContext};

const MAX_ATTEMPTS: &str = "aws_max_attempts";
const DEFAULT_ATTEMPTS: usize = 8;
// Long enough for a part on a slow link that several transfers share.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(180);

/// The `AWS_*` variables that mean something here. Other tools have many more.
pub(super) fn environment() -> Vec<(String, String)> {
    let variables = std::env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
    let is_known = |name: &str| name == MAX_ATTEMPTS || name.parse::<AmazonS3ConfigKey>().is_ok();
    variables
        .filter(|(name, value)| {
            name.starts_with("AWS_") && !value.is_empty() && is_known(&name.to_ascii_lowercase())
        })
        .collect()
}

pub(super) fn connect(text: &str, settings: &[(String, String)]) -> Result<Bucket> {
    let unusable = |why: &dyn std::fmt::Display| {
        Error::invalid_options(format!(
            "{text:?} is not a backup URL ({why}); write file:///absolute/path or s3://bucket/prefix"
        ))
    };
    let url = Url::parse(text);
    // Checked first, so that no message repeats a secret.
    if url.as_ref().map_or(text.contains('@'), |url| url.authority().contains('@')) {
        let advice = "a backup URL takes no credentials; set AWS_ACCESS_KEY_ID and \
                      AWS_SECRET_ACCESS_KEY instead";
        return Err(Error::invalid_options(advice));
    }
    let url = url.map_err(|error| unusable(&error))?;
    if url.query().is_some() || url.fragment().is_some() || url.port().is_some() {
        return Err(unusable(&"it has a port, a ? or a #; an endpoint goes in AWS_ENDPOINT_URL"));
    }
    let prefix = Key::from_url_path(url.path()).map_err(|error| unusable(&error))?;
    let (store, directory): (Arc<dyn ObjectStore>, _) = match (url.scheme(), url.host_str()) {
        ("file", None) if text.starts_with("file://") => {
            (Arc::new(LocalFileSystem::new().with_fsync(true)), url.to_file_path().ok())
        }
        ("file", _) => return Err(unusable(&"its path is not absolute")),
        ("s3", Some(bucket)) if is_plain(bucket) => (Arc::new(s3(bucket, settings)?), None),
        ("s3", _) => return Err(unusable(&"it has no valid bucket name")),
        _ => return Err(unusable(&"its scheme is not supported")),
    };
    let runtime = Runtime::new().context("start threads for", text.as_ref())?;
    let url = text.strip_suffix('/').unwrap_or(text).to_owned();
    Ok(Bucket { url, store, prefix, directory, runtime })
}

/// Whether it can stand in a host's name. The client panics on a URL that it cannot parse.
fn is_plain(name: &str) -> bool {
    !name.is_empty()
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
}

fn s3(bucket: &str, settings: &[(String, String)]) -> Result<AmazonS3> {
    // It fails only if the program has chosen a provider already, which then serves.
    #[allow(deprecated)] // For its lack of post-quantum key exchange, which S3 does not require.
    let _ = rustls::crypto::ring::default_provider().install_default();

    let client = ClientOptions::new().with_timeout(REQUEST_TIMEOUT);
    let mut builder = AmazonS3Builder::new().with_client_options(client);
    let mut attempts = DEFAULT_ATTEMPTS;
    for (name, value) in settings {
        let invalid = |why: &str| Error::invalid_options(format!("{name} {why}"));
        let key = name.to_ascii_lowercase();
        if key == MAX_ATTEMPTS {
            let count = value.parse().ok().filter(|&count| count > 0);
            attempts = count.ok_or_else(|| invalid("must be a number above 0"))?;
            continue;
        }
        let key = key.parse().map_err(|_| invalid("is not a setting for S3"))?;
        if matches!(key, AmazonS3ConfigKey::Endpoint | AmazonS3ConfigKey::S3Endpoint) {
            match Url::parse(value).as_ref().map(Url::scheme) {
                _ if !value.bytes().all(|byte| byte.is_ascii_graphic()) => {
                    return Err(invalid("must be ASCII without spaces"));
                }
                Ok("http") => builder = builder.with_allow_http(true),
                Ok("https") => {}
                _ => return Err(invalid("must be a URL that starts with http:// or https://")),
            }
        }
        if matches!(key, AmazonS3ConfigKey::Region | AmazonS3ConfigKey::DefaultRegion)
            && !is_plain(value)
        {
            return Err(invalid("must be a region's name, such as us-east-1"));
        }
        // A secret that is read from a file often ends with one, and no header can hold it.
        if value.contains(char::is_control) && !key.as_ref().contains("certificate") {
            return Err(invalid("contains a line break or another control character"));
        }
        builder = builder.with_config(key, value);
    }
    check_hosted_endpoint(&builder, bucket)?;
    let retry = RetryConfig {
        max_retries: attempts - 1,
        retry_timeout: 3 * REQUEST_TIMEOUT,
        ..RetryConfig::default()
    };
    let built = builder.with_bucket_name(bucket).with_retry(retry).build();
    built.map_err(|error| {
        Error::invalid_options(format!("{}; check the AWS_* settings", with_root_cause(&error)))
    })
}

/// With virtual-hosted requests, `object_store` takes an endpoint as it is and ignores the bucket.
fn check_hosted_endpoint(builder: &AmazonS3Builder, bucket: &str) -> Result<()> {
    let get = |key| builder.get_config_value(&key);
    let is_hosted = get(AmazonS3ConfigKey::VirtualHostedStyleRequest)
        .is_some_and(|set| ["1", "true", "on", "yes", "y"].contains(&&*set.to_ascii_lowercase()));
    match get(AmazonS3ConfigKey::S3Endpoint).or(get(AmazonS3ConfigKey::Endpoint)) {
        Some(url) if is_hosted && !url.contains(&format!("://{bucket}.")) => {
            Err(Error::invalid_options(format!(
                "with AWS_VIRTUAL_HOSTED_STYLE_REQUEST, the endpoint's host must start with \"{bucket}.\""
            )))
        }
        _ => Ok(()),
    }
}

//! From a URL and AWS's settings to a bucket.

use std::{sync::Arc, time::Duration};

use object_store::{
    ClientConfigKey, ClientOptions, RetryConfig,
    aws::{AmazonS3Builder, AmazonS3ConfigKey},
    http::HttpBuilder,
    local::LocalFileSystem,
    path::Path as Key,
};
use reqwest::Url;

use super::{
    bucket::{Backend, Bucket, Network},
    dns::Resolver,
    retry::{DEFAULT_ATTEMPTS, with_root_cause},
    runtime::Runtime,
};
use crate::{Error, Result, error::IoContext};

const MAX_ATTEMPTS: &str = "aws_max_attempts";
// Long enough for a part on a slow link that several transfers share.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(180);
/// A web server is somebody else's, and there may be another to try. So it gets less patience.
const WEB_ATTEMPTS: u32 = 4;
const WEB_SILENCE: Duration = Duration::from_secs(10);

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
            "{text:?} is not a backup URL ({why}); write file:///absolute/path or s3://bucket/prefix, or to read a mirror https://host/path"
        ))
    };
    let url = Url::parse(text);
    // Checked first, so that no message repeats a secret.
    let understood = url.as_ref().ok().filter(|url| url.has_host() || url.scheme() == "file");
    if understood.map_or(text, Url::authority).contains('@') {
        let advice = "a backup URL takes no credentials; set AWS_ACCESS_KEY_ID and \
                      AWS_SECRET_ACCESS_KEY instead";
        return Err(Error::invalid_options(advice));
    }
    let url = url.map_err(|error| unusable(&error))?;
    let is_web = ["http", "https"].contains(&url.scheme());
    if is_web && (url.query().is_some() || url.fragment().is_some()) {
        return Err(unusable(&"it has a ? or a #"));
    }
    if !is_web && (url.query().is_some() || url.fragment().is_some() || url.port().is_some()) {
        return Err(unusable(&"it has a port, a ? or a #; an endpoint goes in AWS_ENDPOINT_URL"));
    }
    let prefix = Key::from_url_path(url.path()).map_err(|error| unusable(&error))?;
    let backend = match (url.scheme(), url.host_str(), url.to_file_path()) {
        ("file", None, Ok(path)) if text.starts_with("file://") => {
            Backend::Directory { path, files: LocalFileSystem::new().with_fsync(true) }
        }
        ("file", ..) => return Err(unusable(&"its path is not absolute")),
        ("s3", Some(bucket), _) if is_plain(bucket) => s3(bucket, settings)?,
        ("s3", ..) => return Err(unusable(&"it has no valid bucket name")),
        (_, Some(host), _) if is_web && (is_plain(host) || host.starts_with('[')) => {
            web(&url, settings)?
        }
        _ if is_web => return Err(unusable(&"it has no valid host")),
        _ => return Err(unusable(&"its scheme is not supported")),
    };
    Ok(Bucket::new(text.strip_suffix('/').unwrap_or(text).to_owned(), backend, prefix))
}

/// Whether it can stand in a host's name. The client panics on a URL that it cannot parse.
fn is_plain(name: &str) -> bool {
    !name.is_empty()
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
}

fn client_options(settings: &[(String, String)]) -> ClientOptions {
    // It fails only if the program has chosen a provider already, which then serves.
    #[allow(deprecated)] // For its lack of post-quantum key exchange, which S3 does not require.
    let _ = rustls::crypto::ring::default_provider().install_default();

    let shuffling = AmazonS3ConfigKey::Client(ClientConfigKey::RandomizeAddresses);
    let is_shuffling = |name: &str| name.to_ascii_lowercase().parse().ok() == Some(shuffling);
    let shuffles = settings.iter().all(|(name, value)| !is_shuffling(name) || is_true(value));
    ClientOptions::new()
        .with_timeout(REQUEST_TIMEOUT)
        .with_dns_resolver(Arc::new(Resolver { shuffles }))
}

fn no_retries() -> RetryConfig {
    RetryConfig { max_retries: 0, ..RetryConfig::default() }
}

fn unbuilt(error: object_store::Error) -> Error {
    Error::invalid_options(format!("{}; check the AWS_* settings", with_root_cause(&error)))
}

fn network(settings: &[(String, String)], attempts: u32, reads_files: bool) -> Result<Network> {
    let asked = settings.iter().rfind(|(name, _)| name.eq_ignore_ascii_case(MAX_ATTEMPTS));
    let attempts = asked.map_or(Ok(attempts), |(name, value)| {
        let count = value.parse::<u64>().ok().filter(|&count| count > 0);
        let count = count.map(|count| count.try_into().unwrap_or(u32::MAX));
        count.ok_or_else(|| Error::invalid_options(format!("{name} must be a number above 0")))
    })?;
    let runtime = Runtime::new(reads_files).context("start threads for", "the network".as_ref())?;
    Ok(Network { runtime: Arc::new(runtime), attempts })
}

/// Of the settings for S3, it takes only those of the connection. So no credential goes to a mirror.
fn web(url: &Url, settings: &[(String, String)]) -> Result<Backend> {
    let mut client = client_options(settings)
        .with_timeout_disabled()
        .with_read_timeout(WEB_SILENCE)
        .with_allow_http(url.scheme() == "http");
    for (name, value) in settings {
        match name.to_ascii_lowercase().parse() {
            Ok(AmazonS3ConfigKey::Client(key)) if key != ClientConfigKey::AllowHttp => {
                client = client.with_config(key, value);
            }
            _ => {}
        }
    }
    let builder = HttpBuilder::new().with_url(url.origin().ascii_serialization());
    let built = builder.with_client_options(client).with_retry(no_retries()).build();
    Ok(Backend::Web(Arc::new(built.map_err(unbuilt)?), network(settings, WEB_ATTEMPTS, false)?))
}

fn s3(bucket: &str, settings: &[(String, String)]) -> Result<Backend> {
    let mut builder = AmazonS3Builder::new().with_client_options(client_options(settings));
    for (name, value) in settings {
        let invalid = |why: &str| Error::invalid_options(format!("{name} {why}"));
        let key = name.to_ascii_lowercase();
        if key == MAX_ATTEMPTS {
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
    // `object_store` reads this file through tokio's blocking pool.
    let is_set = |key| builder.get_config_value(&key).is_some();
    let reads_files = is_set(AmazonS3ConfigKey::ContainerAuthorizationTokenFile)
        && !is_set(AmazonS3ConfigKey::AccessKeyId);
    let client = builder.with_bucket_name(bucket).with_retry(no_retries()).build();
    Ok(Backend::S3(client.map_err(unbuilt)?, network(settings, DEFAULT_ATTEMPTS, reads_files)?))
}

fn is_true(setting: &str) -> bool {
    ["1", "true", "on", "yes", "y"].contains(&&*setting.to_ascii_lowercase())
}

/// With virtual-hosted requests, `object_store` takes an endpoint as it is and ignores the bucket.
fn check_hosted_endpoint(builder: &AmazonS3Builder, bucket: &str) -> Result<()> {
    let get = |key| builder.get_config_value(&key);
    let is_hosted =
        get(AmazonS3ConfigKey::VirtualHostedStyleRequest).is_some_and(|set| is_true(&set));
    match get(AmazonS3ConfigKey::S3Endpoint).or(get(AmazonS3ConfigKey::Endpoint)) {
        Some(url) if is_hosted && !url.contains(&format!("://{bucket}.")) => {
            Err(Error::invalid_options(format!(
                "with AWS_VIRTUAL_HOSTED_STYLE_REQUEST, the endpoint's host must start with \"{bucket}.\""
            )))
        }
        _ => Ok(()),
    }
}

//! Clients for the clouds' object stores, set up from their usual environment variables.

use std::{sync::Arc, time::Duration};

use object_store::{ObjectStore, RetryConfig, aws::AmazonS3Builder};

use super::StoreError;

/// A request has 30 seconds by default, its data included. That does for objects up to this size.
pub(super) const SMALL_BYTES: u64 = 1 << 20;
/// For larger ones: the largest takes about as long at one megabit a second.
const PATIENCE: &str = "40min";

#[derive(Clone, Copy, Debug)]
pub(super) enum Cloud {
    Amazon,
    #[cfg(feature = "gcp")]
    Google,
    #[cfg(feature = "azure")]
    Azure,
}

/// Each of these groups of variables is enough by itself, so no metadata service is asked.
type Credentials = &'static [&'static [&'static str]];

const AMAZON: Credentials = &[&["AWS_ACCESS_KEY_ID"]];
#[cfg(any(feature = "gcp", test))]
const GOOGLE: Credentials = &[
    &["GOOGLE_SERVICE_ACCOUNT"],
    &["GOOGLE_SERVICE_ACCOUNT_PATH"],
    &["GOOGLE_SERVICE_ACCOUNT_KEY"],
    &["GOOGLE_APPLICATION_CREDENTIALS"],
];
#[cfg(any(feature = "azure", test))]
const AZURE: Credentials = &[
    &["AZURE_STORAGE_ACCOUNT_KEY"],
    &["AZURE_STORAGE_ACCESS_KEY"],
    &["AZURE_STORAGE_SAS_KEY"],
    &["AZURE_STORAGE_SAS_TOKEN"],
    &["AZURE_STORAGE_TOKEN"],
    &["AZURE_CLIENT_ID", "AZURE_TENANT_ID", "AZURE_CLIENT_SECRET"],
    &["AZURE_CLIENT_ID", "AZURE_TENANT_ID", "AZURE_FEDERATED_TOKEN_FILE"],
];

impl Cloud {
    pub(super) fn of_scheme(scheme: &str) -> Result<Self, StoreError> {
        match scheme {
            "s3" => Ok(Self::Amazon),
            #[cfg(feature = "gcp")]
            "gs" => Ok(Self::Google),
            #[cfg(not(feature = "gcp"))]
            "gs" => Err(StoreError::NotBuilt("gcp")),
            #[cfg(feature = "azure")]
            "az" => Ok(Self::Azure),
            #[cfg(not(feature = "azure"))]
            "az" => Err(StoreError::NotBuilt("azure")),
            _ => Err(StoreError::BadUrl),
        }
    }

    pub(super) fn require_credentials(
        self,
        is_set: impl Fn(&str) -> bool,
    ) -> Result<(), StoreError> {
        let credentials = match self {
            Self::Amazon => AMAZON,
            #[cfg(feature = "gcp")]
            Self::Google => GOOGLE,
            #[cfg(feature = "azure")]
            Self::Azure => AZURE,
        };
        require(credentials, is_set)
    }

    /// One for most requests, and one for large objects. `settings` override the environment's.
    pub(super) fn clients(
        self,
        bucket: &str,
        settings: &[(&str, &str)],
    ) -> object_store::Result<[Arc<dyn ObjectStore>; 2]> {
        let patient = [settings, &[("timeout", PATIENCE)]].concat();
        Ok([self.client(bucket, settings)?, self.client(bucket, &patient)?])
    }

    fn client(
        self,
        bucket: &str,
        settings: &[(&str, &str)],
    ) -> object_store::Result<Arc<dyn ObjectStore>> {
        // Callers retry, and say so.
        let retry = RetryConfig {
            max_retries: 3,
            retry_timeout: Duration::from_secs(20),
            ..RetryConfig::default()
        };
        // The builders have the same methods, and no trait for them.
        macro_rules! build {
            ($builder:expr) => {{
                let mut builder = $builder.with_retry(retry);
                for (key, value) in settings {
                    builder = builder.with_config(key.parse()?, *value);
                }
                Arc::new(builder.build()?)
            }};
        }
        Ok(match self {
            // Objects are deleted one at a time anyway, and some servers lack the call for many.
            Self::Amazon => build!(
                AmazonS3Builder::from_env().with_bucket_name(bucket).with_disable_bulk_delete(true)
            ),
            #[cfg(feature = "gcp")]
            Self::Google => build!(
                object_store::gcp::GoogleCloudStorageBuilder::from_env().with_bucket_name(bucket)
            ),
            #[cfg(feature = "azure")]
            Self::Azure => build!(
                object_store::azure::MicrosoftAzureBuilder::from_env().with_container_name(bucket)
            ),
        })
    }
}

fn require(credentials: Credentials, is_set: impl Fn(&str) -> bool) -> Result<(), StoreError> {
    if credentials.iter().any(|group| group.iter().all(|variable| is_set(variable))) {
        return Ok(());
    }
    Err(StoreError::NoCredentials(credentials[0][0]))
}

#[cfg(test)]
mod tests {
    use std::{
        io::{BufRead, BufReader, Read, Write},
        net::{TcpListener, TcpStream},
    };

    use bytes::Bytes;

    use super::{super::Store, *};

    #[test]
    fn any_explicit_credentials_do_but_not_half_of_them() {
        let does =
            |credentials, set: &[&str]| require(credentials, |name| set.contains(&name)).is_ok();
        assert!(does(GOOGLE, &["GOOGLE_APPLICATION_CREDENTIALS"]) && !does(GOOGLE, &[]));
        assert!(does(AZURE, &["AZURE_STORAGE_SAS_KEY"]) && !does(AZURE, &["AZURE_CLIENT_ID"]));
    }

    /// Knows only PUT and the plain DELETE, and takes two seconds over an upload that has data.
    fn serve_slowly(mut stream: TcpStream) {
        let mut request = BufReader::new(stream.try_clone().unwrap());
        let head: Vec<String> = (&mut request)
            .lines()
            .map_while(Result::ok)
            .take_while(|line| !line.is_empty())
            .collect();
        let length =
            head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let body =
            std::io::copy(&mut request.take(length.unwrap_or(0)), &mut std::io::sink()).unwrap();
        let status = match head[0].split(' ').next().unwrap() {
            "PUT" if body > 0 => {
                std::thread::sleep(Duration::from_secs(2));
                "200 OK"
            }
            "PUT" | "DELETE" => "200 OK",
            _ => "405 Method Not Allowed",
        };
        let _ = write!(
            stream,
            "HTTP/1.1 {status}\r\netag: 1\r\nconnection: close\r\ncontent-length: 0\r\n\r\n"
        );
    }

    #[tokio::test]
    async fn a_plain_server_will_do_and_a_large_upload_outlasts_the_usual_limit() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        std::thread::spawn(move || listener.incoming().flatten().for_each(serve_slowly));
        let store = |timeout| {
            let settings = [
                ("endpoint", endpoint.as_str()),
                ("allow_http", "true"),
                ("access_key_id", "tester"),
                ("secret_access_key", "secret"),
                ("timeout", timeout),
            ];
            let [objects, patient] = Cloud::Amazon.clients("bucket", &settings).unwrap();
            Store { objects, patient, root: endpoint.clone(), local: None }
        };
        store("30s").check().await.unwrap();
        let large = Bytes::from(vec![0; SMALL_BYTES as usize + 1]);
        store("1s").create(&"large".into(), large).await.unwrap();
    }
}

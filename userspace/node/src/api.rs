//! Calls to the API server, as the pod's service account.

use std::path::Path;
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result, bail};
use isons_idmap::Printable;
use serde_json::Value;
use ureq::http::Response;
use ureq::tls::{PemItem, RootCerts, TlsConfig, parse_pem};
use ureq::{Agent, Body};

const CREDENTIALS: &str = "/var/run/secrets/kubernetes.io/serviceaccount";
const TIMEOUT: Duration = Duration::from_secs(60);
/// The metadata of five thousand nodes take some 20 MiB.
const MAX_ANSWER_BYTES: u64 = 128 << 20;
const ONLY_METADATA: &str = "application/json;as=PartialObjectMetadataList;g=meta.k8s.io;v=v1";

pub(crate) struct Api {
    agent: Agent,
    server: String,
    authorization: String,
}

impl Api {
    pub(crate) fn of_this_pod() -> Result<Self> {
        let variable = |name| env::var(name).with_context(|| format!("cannot read {name}; this runs only in a pod"));
        let host = variable("KUBERNETES_SERVICE_HOST")?;
        let port = variable("KUBERNETES_SERVICE_PORT")?;
        let host = if host.contains(':') { format!("[{host}]") } else { host };
        let read = |name| {
            let path = Path::new(CREDENTIALS).join(name);
            fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))
        };
        let mut roots = Vec::new();
        for item in parse_pem(read("ca.crt")?.as_bytes()) {
            if let PemItem::Certificate(certificate) = item.context("cannot read the cluster's certificate")? {
                roots.push(certificate);
            }
        }
        #[expect(deprecated, reason = "ring has no post-quantum key exchange, but it is the one library that we link")]
        let provider = rustls::crypto::ring::default_provider();
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(provider.into())
            .root_certs(RootCerts::new_with_certs(&roots))
            .build();
        let config = Agent::config_builder().tls_config(tls).timeout_global(Some(TIMEOUT));
        Ok(Self {
            agent: config.proxy(None).max_redirects(0).http_status_as_error(false).build().into(),
            server: format!("https://{host}:{port}"),
            authorization: format!("Bearer {}", read("token")?.trim()),
        })
    }

    pub(crate) fn get(&self, path: &str) -> Result<Value> {
        self.get_as(path, "application/json")
    }

    /// The names of the objects in a list.
    pub(crate) fn names(&self, path: &str) -> Result<Vec<String>> {
        let list = self.get_as(path, ONLY_METADATA)?;
        let names = list["items"].as_array().into_iter().flatten().filter_map(|it| it["metadata"]["name"].as_str());
        Ok(names.map(|name| Printable::new(name).to_string()).collect())
    }

    fn get_as(&self, path: &str, accepted: &str) -> Result<Value> {
        let request = self.agent.get(format!("{}{path}", self.server)).header("Accept", accepted);
        self.answer(request.header("Authorization", &self.authorization).call())
    }

    /// Applies a strategic merge patch, and returns the object.
    pub(crate) fn patch(&self, path: &str, patch: &Value) -> Result<Value> {
        let request = self.agent.patch(format!("{}{path}", self.server));
        let request = request.content_type("application/strategic-merge-patch+json");
        self.answer(request.header("Authorization", &self.authorization).send(patch.to_string()))
    }

    fn answer(&self, response: Result<Response<Body>, ureq::Error>) -> Result<Value> {
        let context = || format!("no answer from the API server at {}", self.server);
        let mut response = response.with_context(context)?;
        let bytes = response.body_mut().with_config().limit(MAX_ANSWER_BYTES).read_to_vec().with_context(context)?;
        let body = serde_json::from_slice::<Value>(&bytes);
        if !response.status().is_success() {
            let body = body.unwrap_or_default();
            let message = Printable::new(body["message"].as_str().unwrap_or("it gave no reason"));
            bail!("the API server answered {}: {message}", response.status());
        }
        body.context("the API server's answer is not JSON")
    }
}

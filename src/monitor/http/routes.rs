//! What the admin port answers. Nothing here changes the node.

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{self, HeaderValue};
use hyper::{Method, Response, StatusCode};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep_until};

use crate::monitor::page::Page;
use crate::monitor::{Monitor, Status, metrics};

const TEXT: &str = "text/plain; charset=utf-8";

pub struct Routes {
    monitor: Monitor,
    metrics: Document,
    json: Document,
    page: Bytes,
    policy: HeaderValue,
}

impl Routes {
    pub fn new(monitor: Monitor) -> Self {
        let json = |status: &Status| serde_json::to_string(status).unwrap_or_default();
        let Page { html, policy } = Page::assemble();
        Self {
            monitor,
            metrics: Document::new(metrics::render),
            json: Document::new(json),
            page: html.into(),
            policy: policy.try_into().expect("the policy is printable ASCII"),
        }
    }

    pub async fn respond(&self, method: &Method, path: &str) -> Response<Full<Bytes>> {
        if method != Method::GET && method != Method::HEAD {
            return response(StatusCode::METHOD_NOT_ALLOWED, TEXT, "This port is read-only.\n");
        }
        let (kind, body) = match path {
            "/metrics" => (metrics::CONTENT_TYPE, self.metrics.fresh(&self.monitor).await),
            "/status.json" => ("application/json", self.json.fresh(&self.monitor).await),
            "/" => ("text/html; charset=utf-8", self.page.clone()),
            "/healthz" => (TEXT, "ok\n".into()),
            _ => {
                let known = "Not found. Try /, /metrics, /status.json or /healthz.\n";
                return response(StatusCode::NOT_FOUND, TEXT, known);
            }
        };
        let mut response = response(StatusCode::OK, kind, body);
        response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, self.policy.clone());
        response
    }
}

fn response(code: StatusCode, kind: &'static str, body: impl Into<Bytes>) -> Response<Full<Bytes>> {
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::ALLOW, "GET, HEAD"),
        (header::CACHE_CONTROL, "no-store"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = code;
    response
        .headers_mut()
        .extend(headers.map(|(name, text)| (name, HeaderValue::from_static(text))));
    response
}

/// A rendering of the status that is never older than the request for it. It rests between
/// renderings, and the requests that waited meanwhile share the next.
struct Document {
    render: fn(&Status) -> String,
    latest: Mutex<Option<Rendering>>,
}

struct Rendering {
    body: Bytes,
    begun: Instant,
    rested: Instant,
    /// Earlier bodies that slow clients are still being sent.
    held: Vec<Bytes>,
}

impl Document {
    /// So that a flood of requests can spend a tenth of a core on each document.
    const REST_PER_WORK: u32 = 9;
    /// On a busy machine most of the time taken was not work.
    const MAX_REST: std::time::Duration = std::time::Duration::from_secs(1);
    /// Past this, the latest body is served again until slow clients have finished or been cut off.
    const MAX_HELD_BYTES: usize = 8 << 20;

    fn new(render: fn(&Status) -> String) -> Self {
        Self { render, latest: Mutex::new(None) }
    }

    async fn fresh(&self, monitor: &Monitor) -> Bytes {
        let asked = Instant::now();
        let mut latest = self.latest.lock().await;
        match &*latest {
            Some(rendering) if rendering.begun > asked => return rendering.body.clone(),
            Some(rendering) if rendering.rested > asked => sleep_until(rendering.rested).await,
            _ => {}
        }
        let mut held = Vec::new();
        if let Some(rendering) = &mut *latest {
            rendering.held.retain(|body| !body.is_unique());
            if rendering.held.iter().map(Bytes::len).sum::<usize>() > Self::MAX_HELD_BYTES {
                return rendering.body.clone();
            }
            held.append(&mut rendering.held);
        }
        held.extend(latest.take().map(|rendering| rendering.body).filter(|body| !body.is_unique()));
        let begun = Instant::now();
        let body = Bytes::from((self.render)(&monitor.status()));
        let rest = (begun.elapsed() * Self::REST_PER_WORK).min(Self::MAX_REST);
        *latest =
            Some(Rendering { body: body.clone(), begun, rested: Instant::now() + rest, held });
        body
    }
}

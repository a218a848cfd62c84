//! The stand-ins on real sockets, for a deployed stack to talk to.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Mutex;

use shelfstream_standins::folio::circulation::Circulation;
use shelfstream_standins::folio::{Folio, Login};
use shelfstream_standins::gokb::Gokb;
use shelfstream_standins::sierra::{BASE_PATH, Sierra};
use shelfstream_standins::sudoc::Sudoc;
use shelfstream_standins::{Clock, Server, gokb, serve, sierra};

use crate::demo::dbsync::Systems;
use crate::relay;

/// The tenants of the FOLIO stand-in, and how each logs in.
pub const TENANTS: [(&str, Login); 2] = [("north", Login::Okapi), ("south", Login::Eureka)];
/// Both tenants' password.
pub const FOLIO_PASSWORD: &str = "folio-password-for-tests";

/// They serve until this is dropped.
pub struct Remotes {
    /// Sierra.
    pub sierra: Sierra,
    /// GOKb.
    pub gokb: Gokb,
    /// FOLIO.
    pub folio: Folio,
    /// The FOLIO that loans are renewed in.
    pub circulation: Circulation,
    circulation_server: Server,
    dbsync: tokio::sync::OnceCell<Systems>,
    /// Sudoc.
    pub sudoc: Sudoc,
    sudoc_server: Server,
    servers: [Server; 3],
}

/// A stand-in's address as a function sees it. In a container, this machine has another name, and on Linux its loopback
/// can be reached only through a relay. `scripts/localstack` sets both variables.
pub fn address(server: &Server) -> String {
    let host = std::env::var("SHELFSTREAM_STANDIN_HOST").unwrap_or_else(|_| "127.0.0.1".into());
    let Ok(clients) = std::env::var("SHELFSTREAM_STANDIN_CLIENTS") else {
        return format!("http://{host}:{}", server.port());
    };
    static RELAYS: Mutex<BTreeMap<u16, SocketAddr>> = Mutex::new(BTreeMap::new());
    let open = || {
        let clients = clients
            .parse()
            .expect("SHELFSTREAM_STANDIN_CLIENTS is a subnet, such as 172.18.0.0/16");
        relay::open(&host, clients, server.port())
            .expect("Docker's network is on this machine; if not, pass DOCKER=no")
    };
    format!(
        "http://{}",
        RELAYS
            .lock()
            .expect("no relay has failed")
            .entry(server.port())
            .or_insert_with(open)
    )
}

impl Remotes {
    /// Starts them, empty.
    pub async fn start() -> Self {
        let sierra = Sierra::new(Clock::system());
        let gokb = Gokb::new(Clock::system());
        let folio = Folio::new(Clock::system());
        for (tenant, login) in TENANTS {
            folio.add_tenant(tenant, login, "pusher", FOLIO_PASSWORD);
            folio.sync_new_packages(tenant, true);
        }
        let servers = [
            serve(sierra.router()).await,
            serve(gokb.router()).await,
            serve(folio.router()).await,
        ];
        let circulation = crate::renewals::library(Clock::system());
        let circulation_server = serve(circulation.router()).await;
        let sudoc = Sudoc::new(Clock::system());
        let sudoc_server = serve(sudoc.router()).await;
        Self {
            sierra,
            gokb,
            folio,
            circulation,
            circulation_server,
            sudoc,
            sudoc_server,
            dbsync: Default::default(),
            servers,
        }
    }

    /// Fedora and the search server, which start when they are first asked for.
    pub async fn dbsync(&self) -> anyhow::Result<&Systems> {
        self.dbsync.get_or_try_init(Systems::start).await
    }

    /// Gives Sierra 100 bibs and 100 items, GOKb 5 packages with 100 titles, and FOLIO 100 loans.
    pub fn stock(&self) {
        let yesterday = jiff::Timestamp::now() - jiff::SignedDuration::from_hours(24);
        for n in 1..=100 {
            self.sierra.create(sierra::Kind::Bib, n);
            self.sierra.create(sierra::Kind::Item, n);
            self.gokb
                .put(gokb::Kind::Package, gokb::package(n % 5, yesterday));
            self.gokb
                .put(gokb::Kind::Tipp, gokb::tipp(n, n % 5, yesterday));
            self.circulation.lend(n as usize, n as usize % 10);
        }
    }

    /// The `SierraUrl` parameter.
    pub fn sierra_url(&self) -> String {
        address(&self.servers[0]) + BASE_PATH
    }

    /// The `GokbUrl` parameter.
    pub fn gokb_url(&self) -> String {
        address(&self.servers[1])
    }

    /// The `RenewalsFolioUrl` parameter.
    pub fn circulation_url(&self) -> String {
        address(&self.circulation_server)
    }

    /// The `SudocRecordsUrl` parameter. `SudocUrl` is this with `/services`.
    pub fn sudoc_url(&self) -> String {
        address(&self.sudoc_server)
    }

    /// The gateway.
    pub fn folio_url(&self) -> String {
        address(&self.servers[2])
    }
}

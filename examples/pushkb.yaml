# One GOKb, pushed to two FOLIO tenants. Load it with `shelfstream pushkb apply examples/pushkb.yaml`.
# GOKB_URL defaults to the stack's GokbUrl. The other variables come from your environment.
sources:
  gokbs:
    - {name: KB, url: "${GOKB_URL}"}
  gokbsources:
    - {name: KB_PKG, gokb: KB, type: PACKAGE}
    - {name: KB_TIPP, gokb: KB, type: TIPP}
destinations:
  foliotenants:
    - {name: NORTH, authtype: OKAPI, tenant: north, baseurl: "${FOLIO_URL}", user: pusher, password: "${FOLIO_PASSWORD}"}
    # Eureka logs in the same way, so its authtype is OKAPI too.
    - {name: SOUTH, authtype: OKAPI, tenant: south, baseurl: "${FOLIO_URL}", user: pusher, password: "${FOLIO_PASSWORD}"}
  foliodestinations:
    - {name: NORTH_PKG, foliotenant: NORTH, destinationtype: PACKAGE}
    - {name: NORTH_PCI, foliotenant: NORTH, destinationtype: PCI}
    - {name: SOUTH_PKG, foliotenant: SOUTH, destinationtype: PACKAGE}
    - {name: SOUTH_PCI, foliotenant: SOUTH, destinationtype: PCI}
pushables:
  pushtasks:
    - {source: KB_PKG, destination: NORTH_PKG}
    - {source: KB_TIPP, destination: NORTH_PCI}
    - {source: KB_PKG, destination: SOUTH_PKG}
    - {source: KB_TIPP, destination: SOUTH_PCI}

# Models for DbSync. Apply with: shelfstream dbsync apply examples/dbsync.yaml
models:
  # An item and everything in it make one document, because the transform gives them one @id.
  - name: item
    bind:
      prefixes: [/item/]
    transform: es-item-transform
    index:
      mappings:
        properties:
          name: {type: text}
          "@graph.name": {type: text}
          "@graph.position": {type: integer}
          "@graph._.updated": {type: date}

  # With no transform, a resource is indexed as Fedora compacts it.
  - name: collection
    bind:
      pattern: ^/collection/[^/]+$
      types: ["http://schema.org/Collection"]

  # A page that has been through OCR is a document here too, as well as a node of its item.
  - name: page-search
    bind:
      workflows: [page-ocr]
    transform: es-page-transform
    index:
      readAlias: page-search-read
      writeAlias: page-search-write
      settings: {number_of_shards: 1}

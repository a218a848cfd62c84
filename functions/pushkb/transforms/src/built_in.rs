//! The transforms that ship with the project.

/// A transform embedded in the binary.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BuiltIn {
    /// Its stable key. Transform ids are derived from it, so it never changes.
    pub slug: &'static str,
    /// Its name for people.
    pub name: &'static str,
    /// The spec, ready for [`Spec::parse`](crate::Spec::parse).
    pub text: &'static str,
}

/// Turns a chunk of GOKb packages into the body of `POST /erm/pushKB/pkg`.
pub const PACKAGE_V1: BuiltIn = BuiltIn {
    slug: "GOKb_Package_to_Pkg_V1",
    name: "GOKb Package to FOLIO Pkg, version 1",
    text: include_str!("../specs/GOKb_Package_to_Pkg_V1.json"),
};

/// Turns a chunk of GOKb TIPPs into the body of `POST /erm/pushKB/pci`.
pub const TIPP_V1: BuiltIn = BuiltIn {
    slug: "GOKb_TIPP_to_PCI_V1",
    name: "GOKb TIPP to FOLIO PCI, version 1",
    text: include_str!("../specs/GOKb_TIPP_to_PCI_V1.json"),
};

/// Like [`TIPP_V1`], but sends the package's full header, ends access to retired titles and removes deleted ones.
pub const TIPP_V2: BuiltIn = BuiltIn {
    slug: "GOKb_TIPP_to_PCI_V2",
    name: "GOKb TIPP to FOLIO PCI, version 2",
    text: include_str!("../specs/GOKb_TIPP_to_PCI_V2.json"),
};

/// All built-in transforms.
pub const BUILT_IN: &[BuiltIn] = &[PACKAGE_V1, TIPP_V1, TIPP_V2];

/// The built-in transform with exactly this slug.
pub fn built_in(slug: &str) -> Option<&'static BuiltIn> {
    BUILT_IN.iter().find(|transform| transform.slug == slug)
}

//! One value for bibs and one for items.

use std::ops::Index;

use crate::Resource;

/// A value for each [`Resource`]. With a new resource, every place that builds one stops compiling.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PerResource<T> {
    bibs: T,
    items: T,
}

impl<T> PerResource<T> {
    /// From its values.
    pub const fn new(bibs: T, items: T) -> Self {
        Self { bibs, items }
    }

    /// Makes each value in turn, and stops at the first error.
    pub fn try_from_fn<E>(mut make: impl FnMut(Resource) -> Result<T, E>) -> Result<Self, E> {
        Ok(Self {
            bibs: make(Resource::Bibs)?,
            items: make(Resource::Items)?,
        })
    }

    /// Each resource with its value, in the order of [`Resource::ALL`].
    pub fn iter(&self) -> impl Iterator<Item = (Resource, &T)> {
        Resource::ALL
            .into_iter()
            .map(|resource| (resource, &self[resource]))
    }
}

impl<T> Index<Resource> for PerResource<T> {
    type Output = T;

    fn index(&self, resource: Resource) -> &T {
        match resource {
            Resource::Bibs => &self.bibs,
            Resource::Items => &self.items,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_resource_gets_its_own_value_or_the_first_error() {
        let names = PerResource::try_from_fn(|resource| Ok::<_, ()>(resource.plural())).unwrap();
        assert_eq!(
            Vec::from_iter(names.iter()),
            [(Resource::Bibs, &"bibs"), (Resource::Items, &"items")]
        );
        let failed = PerResource::<()>::try_from_fn(Err);
        assert_eq!(failed, Err(Resource::Bibs));
    }
}

//! KPL aggregates.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use shelfstream_parsers::kpl::{consumed, delimited, framed, number};

use crate::{cases, damage, damaged};

/// Members, and the message that holds them. A member that is itself an aggregate is not opened again.
fn aggregate() -> impl Strategy<Value = (Vec<Vec<u8>>, Vec<u8>)> {
    let nested = framed(&delimited(3, &delimited(3, b"inner")));
    let data = prop_oneof![8 => vec(any::<u8>(), 0..20), 1 => vec(Just(0x1A), 120..300), 1 => Just(nested)];
    let member = (data, any::<bool>(), any::<u64>()).prop_flat_map(|(data, tagged, key)| {
        let mut fields = vec![number(1, key), delimited(3, &data)];
        fields.extend(tagged.then(|| [number(2, 0), delimited(4, &delimited(1, b"tag"))].concat()));
        (
            Just(data),
            Just(fields)
                .prop_shuffle()
                .prop_map(|fields| delimited(3, &fields.concat())),
        )
    });
    (vec(member, 1..6), any::<Index>()).prop_map(|(members, place)| {
        let (members, mut fields): (Vec<_>, Vec<_>) = members.into_iter().unzip();
        fields.insert(
            place.index(fields.len() + 1),
            [delimited(1, b"key"), delimited(2, b"1234")].concat(),
        );
        (members, fields.concat())
    })
}

proptest! {
    #![proptest_config(cases(200))]

    #[test]
    fn a_batch_gives_every_member_in_order_with_its_records_sequence_number(
        batch in vec(prop_oneof![
            aggregate().prop_map(|(members, message)| (members, framed(&message))),
            vec(any::<u8>(), 0..30).prop_map(|plain| (vec![plain.clone()], plain)),
        ], 0..5),
    ) {
        let (members, records): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
        let expected = members.into_iter().enumerate().flat_map(|(place, all)| all.into_iter().map(move |one| (place, one)));
        prop_assert_eq!(consumed(&records), Vec::from_iter(expected));
    }

    #[test]
    fn a_damaged_aggregate_is_passed_on_whole((_, message) in aggregate(), damage in damage(), cut: Index) {
        let sound = framed(&message);
        for record in [damaged(sound.clone(), &damage), sound[..cut.index(sound.len())].to_vec()] {
            if record != sound {
                prop_assert_eq!(consumed(std::slice::from_ref(&record)), [(0, record)]);
            }
        }
    }

    #[test]
    fn damage_under_a_right_digest_loses_nothing((_, message) in aggregate(), damage in damage(), cut: Index) {
        shelfstream_parsers::kpl::check(&message[..cut.index(message.len())]);
        shelfstream_parsers::kpl::check(&damaged(message, &damage));
    }
}

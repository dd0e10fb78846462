"""The formats of genotypes. Each is read as allele counts, with its people and variants."""

"""The linear maps that every transform is built from, and the pipeline that runs them."""

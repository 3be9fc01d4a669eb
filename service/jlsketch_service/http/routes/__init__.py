"""The routes, a module for each group."""

from jlsketch_service.http.api import Api
from jlsketch_service.http.routes import collections, operations, queries, transfer, writes

API = Api(operations.api, writes.api, queries.api, collections.api, transfer.api)

import com.fasterxml.jackson.core.JsonParser;
import com.fasterxml.jackson.core.JsonToken;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.util.List;
import java.util.Map;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.KeyValueMapper;
import org.apache.kafka.streams.kstream.Produced;
import org.apache.kafka.streams.kstream.Repartitioned;
import org.apache.kafka.streams.state.Stores;

/**
 * Sums, from events that are keyed by user: java Events BROKER APP INPUT FOLDER
 *
 * <p>It skips the fields that it does not need, and repartitions each purchase as six doubles.
 */
public class Events extends Sums {
  static List<KeyValue<Bytes, byte[]>> map(Bytes user, byte[] event) {
    noteStart();
    ByteBuffer row = newRow();
    String experiment = null;
    try (JsonParser parser = JSON.createParser(event)) {
      parser.nextToken();
      for (String name = parser.nextFieldName(); name != null; name = parser.nextFieldName()) {
        parser.nextToken();
        switch (name) {
          case "type" -> {
            if (!parser.getText().equals("purchase")) {
              return List.of();
            }
          }
          case "experiment" -> experiment = parser.getText();
          case "amount" -> row.putDouble(Double.BYTES * 5, parser.getDoubleValue());
          case "basket" -> {
            while (parser.nextValue() != JsonToken.END_OBJECT) {
              int column = columnOf(parser.currentName()) - 1;
              row.putDouble(Double.BYTES * column, parser.getDoubleValue());
            }
          }
          default -> parser.skipChildren();
        }
      }
    } catch (IOException error) {
      throw new UncheckedIOException(error);
    }
    return keyed(experiment, row);
  }

  static ByteBuffer newRow() {
    return ByteBuffer.allocate(Double.BYTES * (COLUMNS - 1));
  }

  static List<KeyValue<Bytes, byte[]>> keyed(Object experiment, ByteBuffer row) {
    Bytes key = Bytes.wrap(("shop/" + experiment).getBytes(StandardCharsets.UTF_8));
    return List.of(KeyValue.pair(key, row.array()));
  }

  @Override
  void read(byte[] value) {
    ByteBuffer.wrap(value).asDoubleBuffer().get(row, 1, COLUMNS - 1);
  }

  public static void main(String[] arguments) {
    run(arguments, Events::map);
  }

  static void run(
      String[] arguments, KeyValueMapper<Bytes, byte[], List<KeyValue<Bytes, byte[]>>> mapper) {
    var keys = Serdes.Bytes();
    var values = Serdes.ByteArray();
    var builder = new StreamsBuilder();
    builder.addStateStore(
        Stores.keyValueStoreBuilder(Stores.persistentKeyValueStore("models"), keys, values));
    builder.stream(arguments[2], Consumed.with(keys, values))
        .flatMap(mapper)
        .repartition(Repartitioned.with(keys, values))
        .process(Events::new, "models")
        .to(arguments[1] + ".intervals", Produced.with(keys, values));
    Map<String, Object> settings =
        Map.of(
            "bootstrap.servers", arguments[0],
            "application.id", arguments[1],
            "state.dir", arguments[3],
            "processing.guarantee", StreamsConfig.EXACTLY_ONCE_V2,
            "commit.interval.ms", 1000,
            "max.poll.records", 10_000,
            "batch.size", 512 << 10);
    new KafkaStreams(builder.build(), new StreamsConfig(settings)).start();
  }
}

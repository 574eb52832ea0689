import java.io.File;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.ByteBuffer;
import java.util.List;
import java.util.stream.Stream;
import org.apache.avro.Schema;
import org.apache.avro.generic.GenericData;
import org.apache.avro.generic.GenericRecord;
import org.apache.avro.io.BinaryDecoder;
import org.apache.avro.io.DatumReader;
import org.apache.avro.io.DecoderFactory;
import org.apache.avro.util.Utf8;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.KeyValue;

/**
 * Events, in Avro: java AvroEvents BROKER APP INPUT FOLDER SCHEMA_FILE
 *
 * <p>It is given the writer's schema, and asks no registry. Avro's fast reader skips the fields
 * that it does not need, and fills the same objects for every event, as the job has one thread.
 */
public class AvroEvents {
  static final int FRAME_BYTES = 5; // Confluent's serializer writes a zero and the schema's ID.
  static final int TYPE = 0, EXPERIMENT = 1, BASKET = 2, AMOUNT = 3;
  static final Utf8 PURCHASE = new Utf8("purchase");

  final DatumReader<GenericRecord> reader;
  final int[] columns; // Each of the basket's fields has its place in a row here.
  BinaryDecoder decoder;
  GenericRecord event;

  AvroEvents(Schema written) throws IOException {
    List<Schema.Field> fields =
        Stream.of("type", "experiment", "basket", "amount")
            .map(written::getField)
            .map(field -> new Schema.Field(field, field.schema()))
            .toList();
    Schema wanted =
        Schema.createRecord(written.getName(), null, written.getNamespace(), false, fields);
    reader = new GenericData().getFastReaderBuilder().createDatumReader(written, wanted);
    Schema basket = fields.get(BASKET).schema().getTypes().get(1);
    columns =
        basket.getFields().stream().mapToInt(each -> Sums.columnOf(each.name()) - 1).toArray();
  }

  List<KeyValue<Bytes, byte[]>> map(Bytes user, byte[] value) {
    Sums.noteStart();
    int size = value.length - FRAME_BYTES;
    decoder = DecoderFactory.get().binaryDecoder(value, FRAME_BYTES, size, decoder);
    try {
      event = reader.read(event, decoder);
    } catch (IOException error) {
      throw new UncheckedIOException(error);
    }
    if (!PURCHASE.equals(event.get(TYPE))) {
      return List.of();
    }
    ByteBuffer row = Events.newRow();
    GenericRecord basket = (GenericRecord) event.get(BASKET);
    for (int i = 0; i < columns.length; i++) {
      row.putDouble(Double.BYTES * columns[i], (Double) basket.get(i));
    }
    row.putDouble(Double.BYTES * 5, (Double) event.get(AMOUNT));
    return Events.keyed(event.get(EXPERIMENT), row);
  }

  public static void main(String[] arguments) throws IOException {
    Events.run(arguments, new AvroEvents(new Schema.Parser().parse(new File(arguments[4])))::map);
  }
}
